// ErasurePool: its spec and its annotations. pool-status.ts has its status.
//
// To add a field, add it to `poolSpec` with a description and a default, and run `npm run generate`, which rewrites the
// CRDs and docs/reference.md. A rule that the API server must enforce also needs an `x-kubernetes-validations` entry;
// rules that depend on the cluster's state are in controller/admission. The controller acts on the spec in
// controller/pool, and agents in repair-agent/pool-shard.ts.
import * as z from 'zod';
import { MAX_SLOTS, shapeProblem } from '../codec/shape.js';
import { customKind, GROUP, metadata } from './kind.js';
import { poolStatus } from './pool-status.js';
import { labelSelector } from './selector.js';
import { duration, quantity } from './units.js';

export const codeShape = z
  .object({
    zones: z.int().min(2).max(15).describe('How many zones a stripe spans. Volumes need three or more.'),
    scale: z.int().min(1).max(63).default(1).describe('Global parities in each zone. More makes the code wider.'),
    zonesPerGroup: z
      .int()
      .min(1)
      .max(15)
      .default(1)
      .describe('How many zones a local group spans. Above 1 it saves space, and each repair crosses zones.'),
  })
  .superRefine((shape, context) => {
    const message = context.issues.length === 0 && shapeProblem(shape);
    if (message) context.addIssue({ code: 'custom', message });
  })
  .meta({
    description: 'The erasure code. It cannot be changed.',
    'x-kubernetes-validations': [
      { rule: 'self.zones % self.zonesPerGroup == 0', message: 'zonesPerGroup must divide zones' },
      {
        rule: `self.zones * (self.scale * self.zones + 1) <= ${MAX_SLOTS}`,
        message: `a stripe has zones * (scale * zones + 1) slots, and at most ${MAX_SLOTS}; lower zones or scale`,
      },
      { rule: 'self == oldSelf', message: 'the code cannot be changed; make a new pool and copy the data' },
    ],
  });

const TOO_FEW_ZONES = 'zones must be empty, or name at least code.zones zones';

export const poolSpec = z
  .object({
    code: codeShape,
    blockSize: quantity(
      '4Ki',
      '16Mi',
      'The largest block, rounded down to 4Ki. A short stripe has shorter ones.',
    ).default('1Mi'),
    topologyKey: z
      .string()
      .min(1)
      .max(317)
      .default('topology.kubernetes.io/zone')
      .describe("The node label that names a node's zone."),
    zones: z
      .array(z.string().min(1).max(63))
      .max(64)
      .refine((zones) => new Set(zones).size === zones.length, 'must not name a zone twice')
      .meta({
        description: 'The zones that may be used; empty means any. Those beyond code.zones are spares.',
        'x-kubernetes-list-type': 'set',
      })
      .default([]),
    nodeSelector: labelSelector.describe('Which nodes may hold blocks.').prefault({}),
    maxBlocksPerNode: z
      .int()
      .min(1)
      .max(127)
      .default(1)
      .describe('How many blocks of a stripe one node may hold, where its zone is too small to avoid it.'),
    maxOvercommit: z
      .number()
      .min(0.01)
      .max(1000)
      .optional()
      .describe("Volumes are not made or grown once their sizes add up to this many times the pool's capacity."),
    repair: z
      .object({
        after: duration.default('10m').describe('How long a node may be down before its slots go to others.'),
        bandwidthPerNode: quantity('4Ki', '1Ti', 'Bytes a second that a node sends, and receives, for repair.').default(
          '200Mi',
        ),
      })
      .describe('When and how fast lost blocks are rebuilt.')
      .prefault({}),
    scrub: z
      .object({
        every: duration.default('168h').describe('From the start of one pass to the next. 0 turns it off.'),
        bandwidthPerNode: quantity(
          '4Ki',
          '1Ti',
          'The most bytes a second that a node checks. It goes only as fast as the period needs.',
        ).default('200Mi'),
      })
      .describe('How often and how fast every block is checked.')
      .prefault({}),
  })
  .refine(({ zones, code }) => zones.length === 0 || zones.length >= code.zones, {
    path: ['zones'],
    error: TOO_FEW_ZONES,
  })
  .meta({
    description: 'The code, and the nodes to keep it on.',
    'x-kubernetes-validations': [
      { rule: 'size(self.zones) == 0 || size(self.zones) >= self.code.zones', message: TOO_FEW_ZONES },
    ],
  });

const pool = z
  .object({ metadata, spec: poolSpec, status: poolStatus.describe('What the controller last saw.').optional() })
  .describe('A set of disks across zones that stores data in one erasure code.');

export type Pool = z.infer<typeof pool>;
export type PoolSpec = z.infer<typeof poolSpec>;

/** While a pool has this annotation, no slot is given another disk, and those on the move stand still. */
export const PAUSED = `${GROUP}/paused`;

export const isPaused = (pool?: Pool): boolean => (pool?.metadata.annotations?.[PAUSED] ?? 'false') !== 'false';

/** Each new value of this annotation starts a scrub. */
export const SCRUB = `${GROUP}/scrub`;

export const scrubRequestOf = (pool?: Pool): string | undefined =>
  pool?.metadata.annotations?.[SCRUB]?.slice(0, 64) || undefined;

export const ErasurePool = customKind('ErasurePool', {
  schema: pool,
  hasStatusSubresource: true,
  shortNames: ['epool'],
  columns: [
    { name: 'Code', type: 'string', jsonPath: '.status.code' },
    { name: 'Ready', type: 'string', jsonPath: '.status.conditions[?(@.type=="Ready")].status' },
    { name: 'Reason', type: 'string', jsonPath: '.status.conditions[?(@.type=="Ready")].reason' },
    { name: 'Health', type: 'string', jsonPath: '.status.health' },
    { name: 'Capacity', type: 'string', jsonPath: '.status.capacity' },
    { name: 'Survives-Nodes', type: 'integer', jsonPath: '.status.survives.nodes' },
    { name: 'Survives-Zones', type: 'integer', jsonPath: '.status.survives.zones' },
    { name: 'Missing', type: 'integer', jsonPath: '.status.missingBlocks', priority: 1 },
  ],
});
