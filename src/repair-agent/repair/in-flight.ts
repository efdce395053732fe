// Tracks in-flight stripes: those at or above their live list's watermark. No list names them, so repair learns of them
// from the blocks that this node has and from gossip.
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { isInFlight } from '../../protocol/live-list.js';
import type { StripeRange } from '../../protocol/stripe-set.js';
import type { StripeId } from '../../protocol/stripe.js';
import type { Clock } from '../../system/clock.js';
import type { DatasetId } from '../../system/ids.js';

/**
 * A stripe counts as settled this long after it was first seen. Its writer has finished by then, so repair does not
 * race the write.
 */
const SETTLE_MS = 10_000;

/** The highest stripe known of each run. All stripes from the watermark up to it are taken to exist. */
export class InFlightStripes {
  /** By dataset and run: the highest stripe that is old enough to repair. */
  private readonly settled = new Map<string, StripeId>();
  /** Stripes that were seen too recently to count as settled. */
  private readonly recent = new Map<string, { stripe: StripeId; sinceMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly lists: LiveLists,
  ) {}

  /** Records that this node has a block of the stripe. */
  noteLocal(stripe: StripeId): void {
    const key = `${stripe.owner}/${stripe.run}`;
    if (stripe.seq <= (this.settled.get(key)?.seq ?? -1)) return;
    // While one stripe of a run waits to settle, only the highest later stripe is remembered, which bounds memory.
    const place = this.recent.has(key) ? `${key}/next` : key;
    if (stripe.seq > (this.recent.get(place)?.stripe.seq ?? -1))
      this.recent.set(place, { stripe, sinceMs: this.clock.now() });
  }

  /** Records a stripe that has settled, on this node or on another. */
  noteSettled(stripe: StripeId): void {
    const key = `${stripe.owner}/${stripe.run}`;
    if (stripe.seq > (this.settled.get(key)?.seq ?? -1)) this.settled.set(key, stripe);
  }

  /** The highest settled stripe of each run that is still in flight. */
  all(): StripeId[] {
    for (const [key, { stripe, sinceMs }] of this.recent) {
      if (this.clock.now() - sinceMs < SETTLE_MS) continue;
      this.recent.delete(key);
      this.noteSettled(stripe);
    }
    for (const [key, stripe] of this.settled)
      if (!isInFlight(this.lists.get(stripe.owner), stripe)) this.settled.delete(key);
    return [...this.settled.values()];
  }

  /** All the stripes known to be in flight, including those that may still be being written. */
  ranges(): (StripeRange & { owner: DatasetId })[] {
    const known = [...this.all(), ...[...this.recent.values()].map(({ stripe }) => stripe)];
    return known
      .filter((stripe) => isInFlight(this.lists.get(stripe.owner), stripe))
      .map((stripe) => ({ owner: stripe.owner, ...this.rangeTo(stripe) }));
  }

  /** The stripes in flight up to and including this one. */
  rangeTo({ owner, run, seq }: StripeId): StripeRange {
    const watermark = this.lists.get(owner)?.watermark;
    return { run, start: watermark?.run === run ? watermark.seq : 0, end: seq + 1 };
  }
}
