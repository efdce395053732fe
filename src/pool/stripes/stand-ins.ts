// A small piece whose disk is away is rebuilt within a read's first try, from the rest of its local group. That takes one
// round trip to the agents' addons, where a sum by one of them takes several through their JavaScript.
import { Program } from '../../codec/program.js';
import { setOf } from '../../protocol/stripe.js';
import { at, must } from '../../system/collections.js';
import type { QuickReads } from './hedged-read.js';
import { mayAsk, type WantedSpan } from './span-reads.js';

/** Of all a piece's stand-ins. They may cross zones, where a sum would send only the piece. */
const MOST_BYTES = 64 << 10;

/** The spans to read in place of this piece. Undefined if its own disk is to be asked, or no few others will do. */
export function standInsFor(quick: QuickReads, { stripe, slot, span }: WantedSpan): WantedSpan[] | undefined {
  const { placement } = quick.requests.agents.view;
  const set = setOf(placement, stripe);
  const isAtHand = (each: number) => mayAsk(quick, set, each) && !quick.avoided.mayLack(placement.diskAt(set, each).id);
  if (isAtHand(slot) || quick.avoided.takeRetry(placement.diskAt(set, slot).node)) return undefined;
  const others = placement.code.groups.find((group) => group.includes(slot))?.filter((each) => each !== slot);
  if (!others || others.length * span.length > MOST_BYTES || !others.every(isAtHand)) return undefined;
  return others.map((other) => ({ stripe, slot: other, span, data: undefined }));
}

/** The piece's bytes, if all its stand-ins have been read. */
export function sumOf(standIns: readonly WantedSpan[]): Buffer | undefined {
  if (standIns.some(({ data }) => !data)) return undefined;
  const inputs = standIns.map(({ data }) => must(data));
  const sum = Buffer.allocUnsafe(at(inputs, 0).length);
  Program.combining([new Uint8Array(inputs.length).fill(1)], inputs.length).run([...inputs, sum]);
  return sum;
}
