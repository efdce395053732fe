// The stripes that a volume's snapshots of format 1 keep from being freed.
import type { Blob } from '../../crds/volume.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { stripesIn } from '../../protocol/stripe.js';
import { isFault } from '../../system/fault.js';
import type { VolumeId } from '../../system/ids.js';
import type { Logger } from '../../system/logger.js';
import { needsOf, type SnapshotEntry } from '../map/manifest.js';
import type { BlobReader } from '../read/blob-reader.js';

export interface PinSource {
  readonly blobs: BlobReader;
  readonly volumeId: VolumeId;
  readonly k: number;
  readonly log: Logger;
  /** Stripes that have not been freed, among them all that the checkpoint needs; or nothing, if none are known. */
  keptWith(checkpoint: Blob): Promise<StripeSet | undefined>;
}

/** A snapshot whose manifest cannot be read pins every kept stripe up to its own, since it may need any of them. */
export async function pinsOf(source: PinSource, snapshots: readonly SnapshotEntry[]): Promise<StripeSet> {
  const { blobs, volumeId, k, log } = source;
  let pins = StripeSet.EMPTY;
  for (const { name, checkpoint } of snapshots) {
    if (!checkpoint) continue;
    try {
      pins = pins.union(await needsOf(blobs, volumeId, k, [checkpoint]));
    } catch (error) {
      if (!isFault(error, 'Unavailable', 'Damaged')) throw error;
      const kept = await source.keptWith(checkpoint);
      if (!kept) throw error;
      log.warn({ snapshot: name, error: error.message }, 'a snapshot cannot be read, and all that it may need is kept');
      const endSeq = checkpoint.seq + stripesIn(checkpoint.bytes, checkpoint.blockBytes, k);
      pins = pins.union(kept.before({ run: checkpoint.run, seq: endSeq }));
    }
  }
  return pins;
}
