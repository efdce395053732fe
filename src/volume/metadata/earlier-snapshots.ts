// The snapshots that a volume took before it had format 2. Each stays a checkpoint of format 1, and pins its stripes.
import * as z from 'zod';
import type { Blob } from '../../crds/volume.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { StripeSet, stripeSet } from '../../protocol/stripe-set.js';
import { snapshotEntry } from '../map/manifest.js';
import type { BlobReader } from '../read/blob-reader.js';

const earlierSnapshots = z.object({ snapshots: z.array(snapshotEntry).readonly(), pinned: stripeSet });
export type EarlierSnapshots = z.infer<typeof earlierSnapshots>;

export const EARLIER_SNAPSHOTS = new RecordFormat('earlier-snapshots', 2, earlierSnapshots);

export async function readEarlierSnapshots(blobs: BlobReader, blob: Blob | undefined): Promise<EarlierSnapshots> {
  if (!blob) return { snapshots: [], pinned: StripeSet.EMPTY };
  return EARLIER_SNAPSHOTS.decode(await blobs.read(blob), "the list of the volume's earlier snapshots");
}
