// The stripes that a scrub has yet to visit, from the live lists at its start. Later stripes are newly written, and wait
// for the next pass.
import type { LiveList } from '../../protocol/live-list.js';
import type { StripeSet } from '../../protocol/stripe-set.js';
import type { StripeId } from '../../protocol/stripe.js';
import { sum } from '../../system/collections.js';
import type { DatasetId } from '../../system/ids.js';

function* stripesIn(datasets: readonly { owner: DatasetId; live: StripeSet }[]): Generator<StripeId, undefined> {
  for (const { owner, live } of datasets)
    for (const { run, start, end } of live.ranges()) for (let seq = start; seq < end; seq++) yield { owner, run, seq };
}

export class Walk {
  readonly totalStripes: number;
  leftStripes: number;
  private readonly stripes: Generator<StripeId, undefined>;

  /** `cursor` is the last stripe that has been visited. */
  constructor(lists: readonly LiveList[], cursor?: StripeId) {
    const left = lists
      .filter(({ owner }) => owner >= (cursor?.owner ?? ''))
      .sort((a, b) => (a.owner < b.owner ? -1 : 1))
      .map(({ owner, live }) => ({
        owner,
        live: owner === cursor?.owner ? live.minus(live.before({ run: cursor.run, seq: cursor.seq + 1 })) : live,
      }));
    this.totalStripes = sum(lists.map(({ live }) => live.count()));
    this.leftStripes = sum(left.map(({ live }) => live.count()));
    this.stripes = stripesIn(left);
  }

  get percent(): number {
    return Math.floor((100 * (this.totalStripes - this.leftStripes)) / Math.max(1, this.totalStripes));
  }

  next(): StripeId | undefined {
    const { value } = this.stripes.next();
    if (value) this.leftStripes--;
    return value;
  }
}
