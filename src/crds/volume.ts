// ErasureVolume and ErasureSnapshot, and their labels and annotations.
import * as z from 'zod';
import type { MemberId, VolumeId } from '../system/ids.js';
import { customKind, GROUP, id, metadata, natural } from './kind.js';
import { traffic } from './traffic.js';
import { quantity, SECTOR_BYTES } from './units.js';

/** Bytes in consecutive stripes, all but the last with blocks of the same length. */
export const blob = z.object({
  owner: id.volume.describe('The volume that wrote it.'),
  run: id.run.describe('The run that wrote it.'),
  seq: natural.describe('Its first stripe.'),
  bytes: natural.describe('Its length.'),
  blockBytes: natural.describe('The length of the blocks in every stripe but the last.'),
  encrypted: z.boolean().optional().describe('Set on a snapshot of an encrypted volume.'),
});
export type Blob = z.infer<typeof blob>;

/** Stored data knows each by its place in this list. */
export const COMPRESSIONS = ['none', 'lz4', 'zstd'] as const;
export const compression = z.enum(COMPRESSIONS);
export type Compression = z.infer<typeof compression>;

/** How a node shows a volume to its pods: through the kernel's nbd driver, or as a loop device on FUSE. */
export const deviceKind = z.enum(['nbd', 'loop']);
export type DeviceKind = z.infer<typeof deviceKind>;

/** A run's id followed by a count, in hex. It orders live lists' versions and journal members' ids. */
export const stamp: z.ZodType<string, string> = z.string().regex(/^[0-9a-f]{36}$/);
export const memberId = stamp as z.ZodType<MemberId, string>;

export const member = z.object({
  id: memberId.describe('The run that made this copy, and a count. It is never used again.'),
  disk: id.disk.describe('The disk that has the copy.'),
});
export type Member = z.infer<typeof member>;

const fixed = (field: string) => ({ rule: 'self == oldSelf', message: `${field} cannot be changed` });
const name = z.string().min(1).max(253);

const sectorsIn = (size: string) =>
  `(int(quantity(string(${size})).asApproximateFloat()) + ${SECTOR_BYTES - 1}) / ${SECTOR_BYTES}`;

const awaitsRecovery = z
  .boolean()
  .optional()
  .describe('Whether it Failed because it was restored without its status. Deleting it then frees nothing.');

const volumeSpec = z
  .object({
    pool: name.meta({ description: 'The ErasurePool that holds it.', 'x-kubernetes-validations': [fixed('pool')] }),
    size: quantity('4Ki', '1Pi', 'Its size, rounded up to 512 bytes. It can grow. Only what is written takes space.'),
    snapshot: name.optional().describe('The ErasureSnapshot that it starts as.'),
    compression: compression
      .optional()
      .describe(
        'A new volume has zstd by default, and any other keeps what it has. After a change, old data is rewritten.',
      ),
    encrypted: z
      .boolean()
      .optional()
      .describe('Whether it is served only with a passphrase. A clone must be as its snapshot is.'),
  })
  .meta({
    description: 'The disk that is wanted.',
    'x-kubernetes-validations': [
      {
        rule: `${sectorsIn('self.size')} >= ${sectorsIn('oldSelf.size')}`,
        message: 'a volume cannot shrink',
      },
      {
        rule: "(has(self.snapshot) ? self.snapshot : '') == (has(oldSelf.snapshot) ? oldSelf.snapshot : '')",
        message: 'snapshot cannot be changed',
      },
      {
        rule: '(has(self.encrypted) && self.encrypted) == (has(oldSelf.encrypted) && oldSelf.encrypted)',
        message: 'encrypted cannot be changed; make a new volume and copy the data',
      },
    ],
  });

export const origin = z.object({
  volume: id.volume.describe("The id of the snapshot's volume."),
  snapshot: id.snapshot.describe("The snapshot's id."),
  checkpoint: blob.describe("The snapshot's checkpoint."),
});

const space = z.object({
  logicalBytes: natural.describe('Its data as it was written, without what a clone shares with its snapshot.'),
  compressedBytes: natural.describe('The same data as it is stored, before coding.'),
  snapshotBytes: natural.describe('Stored data that only its snapshots and their clones hold.'),
  garbageBytes: natural.describe('Stored data that nothing needs, and that compaction has yet to free.'),
  rawBytes: natural.describe('What those three and its metadata take on the disks, with the parities.'),
});
export type Space = z.infer<typeof space>;

const volumeStatus = z.object({
  id: id.volume.describe('What its stripes know it by.'),
  phase: z.enum(['Pending', 'Ready', 'Failed', 'Retired']).describe('It can be used once it is Ready.'),
  message: z.string().optional().describe('Why it is not Ready.'),
  awaitsRecovery,
  epoch: natural.describe('Raised by each new owner.'),
  owner: z
    .object({
      token: id.token.describe('Random, and known only to the process that took this epoch.'),
      node: z.string().describe('Where it runs.'),
      brief: z.boolean().optional().describe('Whether it is the controller, which lets go in a moment.'),
      yields: z.boolean().optional().describe('Whether it only compacts, so that any other may take over at once.'),
      mounted: z.boolean().optional().describe('Whether it serves the pods of the Node that `node` names.'),
      device: deviceKind.optional().describe('The kind of block device that those pods have.'),
      deviceLost: z
        .boolean()
        .optional()
        .describe('Set from the death of its device until its pods have been dealt with.'),
    })
    .optional()
    .describe('The process that may change it.'),
  journal: z.array(member).optional().describe('The members of its journal, which has the root while it is owned.'),
  root: blob.optional().describe('Its checkpoint, while it has no journal. With neither, it is empty.'),
  origin: origin
    .optional()
    .describe('The snapshot that it was made from, whose stripes are kept for as long as it exists.'),
  snapshots: z.array(id.snapshot).optional().describe('The snapshots whose stripes it keeps.'),
  formatting: z.boolean().optional().describe('Whether it was empty, and is being given its first filesystem.'),
  usedBytes: natural.optional().describe('About how much of it holds data.'),
  journalBytes: natural.optional().describe('Flushed bytes that are in the journal and not yet in a stripe.'),
  compression: compression.optional().describe('What its last owner was set to compress with.'),
  space: space.optional().describe('About what it takes. Overwritten data is found some time after the write.'),
  crossZoneBytes: traffic.optional().describe('Bytes between zones since it was made, up to a minute behind.'),
  upkeepDue: z.boolean().optional().describe('Whether it was released with work left, which the controller then does.'),
});

const volume = z
  .object({
    metadata,
    spec: volumeSpec,
    status: volumeStatus.optional().describe('Where its data is, and who has it.'),
  })
  .describe('A thin block device in a pool.');

export type VolumeResource = z.infer<typeof volume>;
export type VolumeStatus = z.infer<typeof volumeStatus>;

export const ErasureVolume = customKind('ErasureVolume', {
  schema: volume,
  hasStatusSubresource: true,
  shortNames: ['evol'],
  columns: [
    { name: 'Pool', type: 'string', jsonPath: '.spec.pool' },
    { name: 'Size', type: 'string', jsonPath: '.spec.size' },
    { name: 'Phase', type: 'string', jsonPath: '.status.phase' },
    { name: 'Owner', type: 'string', jsonPath: '.status.owner.node' },
    { name: 'Used-Bytes', type: 'integer', jsonPath: '.status.usedBytes' },
    { name: 'Journal-Bytes', type: 'integer', jsonPath: '.status.journalBytes' },
  ],
});

/** On what is left of a deleted volume while its snapshots or their clones need its stripes. */
export const RETIRED = `${GROUP}/retired`;

export const isRetired = ({ metadata: { labels } }: VolumeResource): boolean => labels?.[RETIRED] !== undefined;

export const isEncrypted = ({ spec, status }: VolumeResource): boolean =>
  !!spec.encrypted || !!status?.origin?.checkpoint.encrypted;

export const retiredName = (volumeId: VolumeId): string => `retired-${volumeId}`;

/** On a volume that `unilrc recover` made, with the id that it must have. Nothing else gives it a status. */
export const RECOVERED = `${GROUP}/recovered`;

export const volumeLeaseName = (volumeId: VolumeId): string => `volume.${volumeId}`;

const snapshot = z
  .object({
    metadata,
    spec: z
      .object({ volume: name.describe('The ErasureVolume to take it of.') })
      .meta({ description: 'What to take.', 'x-kubernetes-validations': [fixed('the volume')] }),
    status: z
      .object({
        phase: z.enum(['Pending', 'Ready', 'Failed']).describe('It can be used once it is Ready.'),
        message: z.string().optional().describe('Why it is not Ready.'),
        awaitsRecovery,
        id: id.snapshot.optional().describe("What the volume's root knows it by."),
        volumeId: id.volume.optional().describe("The volume's id."),
        volumeName: z.string().optional().describe('What the volume is called now, if a recovery renamed it.'),
        pool: z.string().optional().describe('The ErasurePool that holds it.'),
        size: natural.optional().describe("The volume's size in bytes when it was taken."),
        checkpoint: blob.optional().describe('Its content.'),
      })
      .optional()
      .describe('What was taken.'),
  })
  .describe("A volume's content at one moment. It outlives the volume, and volumes made from it outlive it.");

export type SnapshotResource = z.infer<typeof snapshot>;

export const ErasureSnapshot = customKind('ErasureSnapshot', {
  schema: snapshot,
  hasStatusSubresource: true,
  shortNames: ['esnap'],
  columns: [
    { name: 'Volume', type: 'string', jsonPath: '.spec.volume' },
    { name: 'Phase', type: 'string', jsonPath: '.status.phase' },
    { name: 'Size', type: 'integer', jsonPath: '.status.size' },
  ],
});
