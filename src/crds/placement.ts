// ErasurePlacement: which disk holds each slot. scheduler/placement.ts indexes it for use.
import * as z from 'zod';
import { FAMILIES } from '../codec/families.js';
import { customKind, id, metadata, natural } from './kind.js';
import { codeShape } from './pool.js';

/** Without the bounds that `natural` brings, which would only slow the API server on 100,000 numbers. */
const indexes = z.array(z.int());

/** The newest storage format that this release reads and writes. */
export const NEWEST_FORMAT = 2;

export const placementSpec = z
  .object({
    poolId: id.pool.describe("The pool's id."),
    epoch: natural.describe('Goes up with every change.'),
    // Agents take the other families for benchmarks. The API server and the controller do not.
    family: z.enum(FAMILIES).meta({ description: 'The family of the code.', enum: ['unilrc'] }),
    code: codeShape,
    format: z
      .int()
      .min(1)
      .optional()
      .describe('The storage format that may be written, and by default 1. It never goes down.'),
    maxBlocksPerNode: z.int().min(1).describe('No node holds more slots of one set.'),
    zones: z.array(z.string()).describe('The zone for each run of consecutive slots.'),
    nodes: z
      .array(
        z.object({
          name: z.string().describe("The node's name."),
          zone: z.string().describe('Its zone.'),
          disks: z.array(id.disk).describe("Its disks' ids."),
        }),
      )
      .describe('The nodes. Their disks are numbered from 0, in this order.'),
    sets: z.array(indexes).describe('The stripe sets, a power of two of them. Each has a disk number for each slot.'),
    moves: z
      .array(indexes.length(4))
      .describe('Slots that are on the move: the set, the slot, the disk that it leaves, and the epoch it began in.'),
  })
  .meta({
    description: 'Which disk holds each slot.',
    'x-kubernetes-validations': [
      { rule: 'self.poolId == oldSelf.poolId', message: 'poolId cannot be changed' },
      { rule: 'self.epoch > oldSelf.epoch || self == oldSelf', message: 'a change must raise the epoch' },
    ],
  });

const placement = z
  .object({ metadata, spec: placementSpec })
  .describe('Where the stripes of the ErasurePool of the same name are kept. The controller writes it.');

export type PlacementSpec = z.infer<typeof placementSpec>;
export type PlacementResource = z.infer<typeof placement>;

export const ErasurePlacement = customKind('ErasurePlacement', {
  schema: placement,
  columns: [
    { name: 'Epoch', type: 'integer', jsonPath: '.spec.epoch' },
    { name: 'Zones', type: 'string', jsonPath: '.spec.zones' },
  ],
});
