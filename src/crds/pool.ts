import * as z from 'zod';
import { MAX_SLOTS, shapeProblem } from '../codec/shape.js';
import { customKind, id, metadata, natural } from './kind.js';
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
    repair: z
      .object({
        after: duration.default('10m').describe('How long a node may be down before its slots go to others.'),
        bandwidthPerNode: quantity('4Ki', '1Ti', 'Bytes a second that a node sends, and receives, for repair.').default(
          '200Mi',
        ),
      })
      .describe('When and how fast lost blocks are rebuilt.')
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

export const condition = z.object({
  type: z.string().describe('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: z.string().describe('The cause, in one word.'),
  message: z.string().describe('The cause, and what to do.'),
  observedGeneration: z.int().optional().describe('The generation that it was judged for.'),
  lastTransitionTime: z.string().meta({ format: 'date-time', description: 'When its status last changed.' }),
});

export const repairCounters = z.object({
  rebuiltBytes: natural.describe('Bytes of blocks that were rebuilt or moved.'),
  inZoneBytes: natural.describe('Bytes on repair connections inside a zone.'),
  crossZoneBytes: natural.describe('Bytes on repair connections between zones.'),
});

const measured = z.object({
  id: id.describe("The pool's id, as its disks know it."),
  code: z.string().describe('The code, as k-of-n.'),
  epoch: natural.describe('The epoch of the placement.'),
  groups: z
    .array(z.object({ zones: z.array(z.string()).describe('The zones that hold the group.') }))
    .describe('Where each local group lives.'),
  health: z
    .enum(['Healthy', 'Degraded', 'Unavailable'])
    .describe('Healthy when no block is missing, Degraded when some are, Unavailable when data cannot be read.'),
  missingBlocks: natural.describe('Blocks that are lost or out of reach.'),
  survives: z
    .object({
      nodes: natural.describe('Any this many more nodes can be lost at once.'),
      zones: natural.describe('1 if any one more zone can be lost, else 0.'),
    })
    .describe('The losses that the pool can still take.'),
  capacity: z.string().describe('How much data fits, as text.'),
  capacityBytes: natural.describe('How much data fits on the disks when they are empty.'),
  freeBytes: natural.describe('How much more data fits, to within 1% of the capacity.'),
  repair: repairCounters.describe('Totals over all nodes.'),
  down: z
    .array(
      z.object({
        node: z.string().describe('The node that it was last on.'),
        disk: id.describe('The disk.'),
        since: z.string().meta({ format: 'date-time', description: 'When it was first missed.' }),
      }),
    )
    .describe('Disks of the placement that no live agent has.'),
});

const poolStatus = measured.partial().extend({
  observedGeneration: z.int().optional().describe('The generation that this status is for.'),
  conditions: z
    .array(condition)
    .meta({
      description: 'Ready, Degraded, Placed and NodesValid.',
      'x-kubernetes-list-type': 'map',
      'x-kubernetes-list-map-keys': ['type'],
    })
    .optional(),
});

const pool = z
  .object({ metadata, spec: poolSpec, status: poolStatus.describe('What the controller last saw.').optional() })
  .describe('A set of disks across zones that stores data in one erasure code.');

export type Pool = z.infer<typeof pool>;
export type PoolSpec = z.infer<typeof poolSpec>;
export type PoolStatus = z.infer<typeof poolStatus>;
export type Condition = z.infer<typeof condition>;
export type RepairCounters = z.infer<typeof repairCounters>;

export const ErasurePool = customKind('ErasurePool', {
  schema: pool,
  statusApart: true,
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
