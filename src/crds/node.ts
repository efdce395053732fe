import * as z from 'zod';
import { customKind, id, metadata, natural } from './kind.js';
import { repairCounters } from './pool.js';

const disk = z.object({
  id: id.describe('Made when the disk is first used. A wiped disk gets a new one.'),
  path: z.string().describe('Its directory, as the agent sees it.'),
  capacityBytes: natural.describe('The size of its filesystem.'),
  freeBytes: natural.describe('The room left for blocks, to within 1% of the capacity.'),
});

const progress = z.object({
  id: id.describe("The pool's id."),
  missingBlocks: natural.describe('Blocks that this node should hold and has yet to rebuild.'),
  repair: repairCounters.describe('Totals for this node.'),
});

const storageNode = z
  .object({
    metadata,
    spec: z
      .object({
        address: z.string().describe('The host and port that the agent listens on.'),
        disks: z.array(disk).describe('The disks that work.'),
      })
      .describe('What the node offers.'),
    status: z
      .object({ pools: z.array(progress).describe('Repair progress in each pool.') })
      .describe('What the agent last saw.')
      .optional(),
  })
  .describe('The agent on the Node of the same name, which writes it. Its Lease says whether it is alive.');

export type StorageNode = z.infer<typeof storageNode>;

export const ErasureNode = customKind('ErasureNode', {
  schema: storageNode,
  shortNames: ['enode'],
  columns: [
    { name: 'Address', type: 'string', jsonPath: '.spec.address' },
    { name: 'Disk', type: 'string', jsonPath: '.spec.disks[0].path' },
    { name: 'Free-Bytes', type: 'integer', jsonPath: '.spec.disks[0].freeBytes' },
    { name: 'Missing', type: 'integer', jsonPath: '.status.pools[0].missingBlocks' },
  ],
});

export const agentLeaseName = (node: string): string => `agent.${node}`;
