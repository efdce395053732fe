// The stripes that hold blobs.
import type { Blob } from '../../crds/volume.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { stripesIn } from '../../protocol/stripe.js';
import type { VolumeId } from '../../system/ids.js';

/** Of those blobs that the volume wrote. A clone does not list what it inherited. `k` is the data blocks in a stripe. */
export function stripesOf(volumeId: VolumeId, k: number, blobs: readonly Blob[]): StripeSet {
  return StripeSet.of(
    blobs
      .filter(({ owner }) => owner === volumeId)
      .map(({ run, seq, bytes, blockBytes }) => ({ run, start: seq, end: seq + stripesIn(bytes, blockBytes, k) })),
  );
}
