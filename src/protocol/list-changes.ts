// How live lists travel and are stored in format 2: as changes, many to a parcel. docs/format-2.md has the layout.
//
// A list's version decides its content. A change turns any version from `since` on into its own, so it also serves an
// agent that has heard some of it already.
import * as z from 'zod';
import { natural } from '../crds/kind.js';
import { stamp } from '../crds/volume.js';
import { Fault } from '../system/fault.js';
import { listHead, type ListHead } from './live-list.js';
import { RecordFormat } from './record-format.js';
import { isBefore, stripePoint, StripeSet, stripeSet, type StripePoint } from './stripe-set.js';
import { idRange, type IdRange } from './tombstones.js';

/** Stripes are dropped first, and then added. */
export const stripeChange = z.object({
  /** With none, `added` is the whole list. */
  since: stamp.optional(),
  dropped: stripeSet,
  /** Every stripe from here on is dropped too. A new owner does not know how far its predecessors got. */
  droppedFrom: stripePoint.optional(),
  added: stripeSet,
});
export type StripeChange = z.infer<typeof stripeChange>;

export interface ListChange extends StripeChange {
  readonly head: ListHead;
}

export interface Parcel {
  readonly changes: readonly ListChange[];
  readonly deleted: readonly IdRange[];
}

export const NO_CHANGE: StripeChange = { dropped: StripeSet.EMPTY, added: StripeSet.EMPTY };

export const applied = (live: StripeSet, { dropped, droppedFrom, added }: StripeChange): StripeSet =>
  live.before(droppedFrom).minus(dropped).union(added);

const earlier = (a?: StripePoint, b?: StripePoint) => (a && b && isBefore(b, a) ? b : (a ?? b));

/** One change that does what the two do in turn. */
export function composed(first: StripeChange, second: StripeChange): StripeChange {
  const added = applied(first.added, second);
  if (first.since === undefined) return { ...NO_CHANGE, added };
  const droppedFrom = earlier(first.droppedFrom, second.droppedFrom);
  return { since: first.since, dropped: first.dropped.union(second.dropped), droppedFrom, added };
}

export const bytesOfChange = ({ dropped, added }: StripeChange): number => dropped.encodedBytes + added.encodedBytes;

/** The sets follow it, in order. */
const CONTENTS = new RecordFormat(
  'list-changes',
  2,
  z.object({
    changes: z.array(
      stripeChange.omit({ dropped: true, added: true }).extend({ head: listHead, bytes: z.tuple([natural, natural]) }),
    ),
    deleted: z.array(idRange),
  }),
);

export function encodeParcel({ changes, deleted }: Parcel): Buffer {
  const sets: Buffer[] = [];
  const contents = CONTENTS.encode({
    changes: changes.map(({ head, since, droppedFrom, dropped, added }) => {
      const own = [dropped.encode(), added.encode()] as const;
      sets.push(...own);
      return { head, since, droppedFrom, bytes: [own[0].length, own[1].length] };
    }),
    deleted: [...deleted],
  });
  const length = Buffer.allocUnsafe(4);
  length.writeUInt32LE(contents.length);
  return Buffer.concat([length, contents, ...sets]);
}

export function decodeParcel(parcel: Buffer): Parcel {
  const what = 'a change to live lists';
  let offset = 0;
  const take = (bytes: number) => {
    if (offset + bytes > parcel.length) throw new Fault('Damaged', `${what} is cut short`);
    return parcel.subarray(offset, (offset += bytes));
  };
  const { changes, deleted } = CONTENTS.decode(take(take(4).readUInt32LE()), what);
  return {
    changes: changes.map(({ bytes: [dropped, added], ...rest }) => ({
      ...rest,
      dropped: StripeSet.decode(take(dropped)),
      added: StripeSet.decode(take(added)),
    })),
    deleted,
  };
}
