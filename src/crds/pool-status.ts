// The status of an ErasurePool. controller/pool/pool-status.ts and status-figures.ts fill it in.
import * as z from 'zod';
import { sum } from '../system/collections.js';
import { id, natural, time } from './kind.js';

const condition = z.object({
  type: z.string().describe('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: z.string().describe('The cause, in one word.'),
  message: z.string().describe('The cause, and what to do.'),
  observedGeneration: z.int().optional().describe('The generation that it was judged for.'),
  lastTransitionTime: time('When its status last changed.'),
});

export const repairCounters = z.object({
  rebuiltBytes: natural.describe('Bytes of blocks that were rebuilt or moved.'),
  inZoneBytes: natural.describe('Bytes on repair connections inside a zone.'),
  crossZoneBytes: natural.describe('Bytes on repair connections between zones.'),
});

const rebuild = z.object({
  doneBlocks: natural.describe('Blocks rebuilt or moved since their nodes last lacked none.'),
  leftBlocks: natural.describe('Blocks that disks within reach have yet to get.'),
  leftBytes: natural.optional().describe('Their size, if they are like those rebuilt so far.'),
  stuckBlocks: natural.describe('Those of them that have been tried in vain, or that their disk cannot take.'),
  secondsLeft: natural.optional().describe('At the pace so far, for the node that will take longest.'),
});

const scrub = z.object({
  request: z.string().optional().describe('The last request that every node within reach has carried out.'),
  percent: natural.optional().describe('How far the passes that are under way have come.'),
  finished: time('The oldest of the last passes of the nodes ended then.').optional(),
  neededBandwidth: natural
    .optional()
    .describe('Set while passes do not keep their period: the bytes a second that a node needs.'),
  checkedBytes: natural.describe("What each node's present or last pass has read."),
  damagedBlocks: natural.describe('The blocks that those passes found damaged or gone.'),
  inconsistentStripes: natural.describe('Stripes that they found to break the code, and could not correct.'),
});

const space = z.object({
  provisionedBytes: natural.describe("The sum of the volumes' sizes."),
  logicalBytes: natural.describe('The data that they hold, as it was written.'),
  rawBytes: natural.describe('What that takes on the disks, with snapshots, garbage and parities.'),
  ratio: z.number().optional().describe('Raw bytes for each logical one. Three replicas take 3.'),
  overcommit: z.number().describe("The volumes' sizes over the pool's capacity."),
});

const nodeIn = <const T extends readonly [string, ...string[]]>(phases: T) =>
  z.object({
    node: z.string().describe("The node's name."),
    phase: z.enum(phases).describe(`One of ${phases.join(', ')}.`),
    message: z.string().describe('Why.'),
  });

const measured = z.object({
  id: id.pool.describe("The pool's id, as its disks know it."),
  code: z.string().describe('The code, as k-of-n.'),
  epoch: natural.describe('The epoch of the placement.'),
  format: z
    .object({
      written: natural.describe('The format of new data. While it is 1, unilrc can be rolled back.'),
      olderDisks: natural.describe('The disks within reach that have yet to move all their blocks to it.'),
    })
    .describe('The storage format.'),
  groups: z
    .array(z.object({ zones: z.array(z.string()).describe('The zones that hold the group.') }))
    .describe('Where each local group lives.'),
  health: z
    .enum(['Healthy', 'Degraded', 'Unavailable'])
    .describe(
      "Healthy when no block and no journal's copy is missing, Degraded when some are, Unavailable when data cannot be read.",
    ),
  missingBlocks: natural.describe('Blocks that are lost or out of reach.'),
  missingJournalCopies: natural.describe("Copies of volumes' journals that are lost or out of reach."),
  survives: z
    .object({
      nodes: natural.describe('Any this many more nodes can be lost at once.'),
      zones: natural.describe('1 if any one more zone can be lost, else 0.'),
    })
    .describe("The losses that the stripes and the volumes' journals can all still take."),
  capacity: z.string().describe('How much data fits, as text.'),
  capacityBytes: natural.describe('How much data fits on the disks when they are empty.'),
  freeBytes: natural.describe('How much more data fits, to within 1% of the capacity.'),
  space: space.describe('What its volumes take, to within 1%.'),
  repair: repairCounters.describe('Totals over all nodes.'),
  down: z
    .array(
      z.object({
        node: z.string().describe('The node that it was last on.'),
        disk: id.disk.describe('The disk.'),
        since: time('When it was first missed.'),
      }),
    )
    .describe('Disks of the placement that no live agent has.'),
  slow: z
    .array(
      z.object({
        node: z.string().describe("The node's name."),
        disk: id.disk.optional().describe('The disk, if it is not the whole node that is slow.'),
        message: z.string().describe('How slow it was when it was named.'),
      }),
    )
    .describe('The first 64 nodes and disks that stay far slower than their peers. They get no new journal members.'),
  stripes: natural.describe('How many stripes it holds, to within 1%.'),
  rebuild: rebuild.describe('The progress of repairs and moves.'),
  scrub: scrub.describe('The progress and the findings of scrubs.'),
  affected: z
    .array(
      z.object({
        kind: z.enum(['volume', 'object']).describe('Whether it is a volume or a stored file.'),
        name: z.string().describe('Its name.'),
        health: z.enum(['Degraded', 'Unavailable']).describe('Whether all of it can still be read.'),
      }),
    )
    .describe('The first 64 that lack blocks or copies of their journal, the worst first.'),
  affectedCount: natural.describe('How many lack any.'),
  evacuations: z.array(nodeIn(['Moving', 'Done', 'Refused'])).describe('Nodes that have been asked to empty.'),
  drains: z
    .array(nodeIn(['Held', 'Allowed', 'Drained']))
    .describe('The first 64 cordoned nodes that hold blocks, and an agent whose upgrade is held.'),
});

export const poolStatus = measured.partial().extend({
  observedGeneration: z.int().optional().describe('The generation that this status is for.'),
  conditions: z
    .array(condition)
    .meta({
      description:
        'Ready, Degraded, Placed, NodesValid, HasRoom, ClocksAgree and ScrubOnTime, and CatalogSaved once that has failed.',
      'x-kubernetes-list-type': 'map',
      'x-kubernetes-list-map-keys': ['type'],
    })
    .optional(),
});

export type PoolStatus = z.infer<typeof poolStatus>;
export type Measured = z.infer<typeof measured>;
export type Condition = z.infer<typeof condition>;
export type RepairCounters = z.infer<typeof repairCounters>;
export type Evacuation = Measured['evacuations'][number];
export type Slow = Measured['slow'][number];
export type Drain = Measured['drains'][number];

export function totalOf(counters: readonly RepairCounters[]): RepairCounters {
  const total = (key: keyof RepairCounters) => sum(counters.map((each) => each[key]));
  return {
    rebuiltBytes: total('rebuiltBytes'),
    inZoneBytes: total('inZoneBytes'),
    crossZoneBytes: total('crossZoneBytes'),
  };
}
