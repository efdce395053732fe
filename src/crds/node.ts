// ErasureNode: an agent's address and disks, and the annotations with which users empty or replace a disk.
import { createHash } from 'node:crypto';
import * as z from 'zod';
import { asId, type DiskId } from '../system/ids.js';
import { customKind, GROUP, id, metadata, natural, time } from './kind.js';
import { repairCounters } from './pool-status.js';

const disk = z.object({
  id: id.disk.describe('Made when the disk is first used. A wiped disk gets a new one.'),
  path: z.string().describe('Its directory, as the agent sees it.'),
  capacityBytes: natural.describe('The size of its filesystem, or its part of one that several disks share.'),
  freeBytes: natural.describe('The room left for blocks, to within 1% of the capacity.'),
  filesystem: z.string().optional().describe('The type and UUID of its filesystem.'),
  onSystem: z.boolean().optional().describe('Set when the system uses that filesystem too.'),
  sharedWith: z.array(z.string()).optional().describe("The node's other disks on the same filesystem."),
  outOfInodes: z
    .boolean()
    .optional()
    .describe('Set when it has no room because its filesystem can take no more files.'),
  fault: z
    .object({
      reason: z.enum(['Unwritable', 'Failing']).describe('Unwritable passes when a write works. Failing is for good.'),
      message: z.string().describe('The last error.'),
      since: time('When it began.'),
      unwritable: z.boolean().optional().describe('Set on a Failing disk that cannot be written either.'),
    })
    .optional()
    .describe('Why nothing is rebuilt onto it.'),
});
export type DiskFault = NonNullable<z.infer<typeof disk>['fault']>;

const missingDisk = z.object({
  path: z.string().describe('Its directory, as the agent sees it.'),
  id: id.disk.optional().describe('The disk that was last there.'),
  filesystem: z.string().optional().describe('The filesystem that it was on.'),
  message: z.string().describe('Why it cannot be used.'),
});
export type MissingDisk = z.infer<typeof missingDisk>;

const progress = z.object({
  id: id.pool.describe("The pool's id."),
  name: z.string().optional().describe("The pool's name, as the disks have it."),
  holdsData: z.boolean().optional().describe('Whether the disks know of a volume or a stored file in it.'),
  missingBlocks: natural.describe('Blocks that this node should hold and has yet to rebuild.'),
  repair: repairCounters.describe('Totals for this node.'),
});

const storageNode = z
  .object({
    metadata,
    spec: z
      .object({
        address: z.string().describe('The host and port that the agent listens on.'),
        format: natural.optional().describe('The newest storage format that the agent reads, and by default 1.'),
        disks: z.array(disk).describe('The disks that can be read.'),
        missingDisks: z.array(missingDisk).optional().describe('The directories that have no usable disk now.'),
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

/** A node's name can be as long as a Lease's may be, so a name that would not fit after the prefix is hashed. */
export function nodeLeaseName(role: 'agent' | 'engine', node: string): string {
  const name = `${role}.${node}`;
  return name.length <= 253 ? name : `${role}.${createHash('sha256').update(node).digest('hex')}`;
}

export const agentLeaseName = (node: string): string => nodeLeaseName('agent', node);

/** On an ErasureNode: `true`, or the ids of the disks to empty, with commas between. */
export const EVACUATE = `${GROUP}/evacuate`;

/** On an ErasureNode: the ids of missing disks that will not return, with commas between. New ones take their paths. */
export const REPLACED = `${GROUP}/replaced`;

export const replacedDisks = (node?: StorageNode): DiskId[] =>
  node?.metadata.annotations?.[REPLACED]?.split(',').map((each) => asId<'disk'>(each.trim())) ?? [];

export function isEvacuated({ metadata: { annotations } }: StorageNode, diskId: DiskId): boolean {
  return annotations?.[EVACUATE]?.split(',').some((each) => [diskId, 'true'].includes(each.trim())) ?? false;
}
