// The call that reads spans of several blocks at once. Its body is binary, so that the addon can answer it too.
//
// A span is the ids of its disk, pool, dataset and run (12 bytes each), the stripe's seq (4), the slot (2), its first page
// (2) and its count of pages (2), big-endian. The reply's body has the pages of all in turn. If one fails, the call does.
import { PAGE_BYTES } from '../codec/checksum.js';
import { range, sum } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { asId, type DiskId, type PoolId } from '../system/ids.js';
import { MAX_BODY_BYTES } from '../wire/framing.js';
import { method, nothing } from '../wire/method.js';
import type { StripeId } from './stripe.js';

export const READ_SPANS = method('read.spans', nothing, nothing);

export const MAX_SPANS = 256;
/** The bytes before the first page name the block, and are its key in a BlockTable. */
export const [SPAN_KEY_BYTES, SPAN_BYTES] = [54, 58];

export interface BlockSpan {
  readonly disk: DiskId;
  readonly pool: PoolId;
  readonly stripe: StripeId;
  readonly slot: number;
  readonly offset: number;
  readonly length: number;
}

export function encodeSpans(spans: readonly BlockSpan[]): Buffer {
  const body = Buffer.allocUnsafe(spans.length * SPAN_BYTES);
  let start = 0;
  for (const { disk, pool, stripe, slot, offset, length } of spans) {
    body.write(disk + pool + stripe.owner + stripe.run, start, 'hex');
    body.writeUInt32BE(stripe.seq, start + 48);
    body.writeUInt16BE(slot, start + 52);
    body.writeUInt16BE(offset / PAGE_BYTES, start + 54);
    start = body.writeUInt16BE(length / PAGE_BYTES, start + 56);
  }
  return body;
}

export function decodeSpans(body: Buffer): BlockSpan[] {
  const count = body.length / SPAN_BYTES;
  if (!Number.isInteger(count) || count < 1 || count > MAX_SPANS)
    throw new Fault('Invalid', `a read has 1 to ${MAX_SPANS} spans of ${SPAN_BYTES} bytes`);
  const spans = range(count).map((index): BlockSpan => {
    const own = body.subarray(index * SPAN_BYTES);
    const hex = (field: number) => own.toString('hex', 12 * field, 12 * (field + 1));
    return {
      disk: asId(hex(0)),
      pool: asId(hex(1)),
      stripe: { owner: asId(hex(2)), run: asId(hex(3)), seq: own.readUInt32BE(48) },
      slot: own.readUInt16BE(52),
      offset: own.readUInt16BE(54) * PAGE_BYTES,
      length: own.readUInt16BE(56) * PAGE_BYTES,
    };
  });
  if (spans.some(({ length }) => length === 0) || sum(spans.map(({ length }) => length)) > MAX_BODY_BYTES)
    throw new Fault('Invalid', "a span has a page at least, and a read's spans have at most 16 MiB");
  return spans;
}
