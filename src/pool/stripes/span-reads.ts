// A read's first try: one request for all the pieces on each disk. It only fills in what comes at once, and
// judges nothing. read.ts takes the other pieces one by one, and so finds which block or disk is to blame.
import { encodeSpans, MAX_SPANS, READ_SPANS, type BlockSpan } from '../../protocol/spans.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import { at, sum } from '../../system/collections.js';
import { isFault } from '../../system/fault.js';
import type { DiskId } from '../../system/ids.js';
import { CALL_OPTIONS, type Span } from './block-requests.js';
import type { Asked, QuickReads } from './hedged-read.js';

/** A larger request would keep the first of its pieces waiting for long. */
const MOST_BYTES = 2 << 20;

export interface WantedSpan {
  readonly stripe: StripeId;
  readonly slot: number;
  readonly span: Span;
  /** The whole span, once it has been read or rebuilt. */
  data?: Buffer | undefined;
  /** Set if its request is still under way. */
  asked?: Asked;
}

interface Request {
  readonly disk: DiskId;
  readonly node: string;
  readonly pieces: WantedSpan[];
  readonly spans: BlockSpan[];
  bytes: number;
}

/** False if the slot's disk is slow, down or being replaced. */
export function mayAsk({ requests: { agents }, avoided }: QuickReads, set: number, slot: number): boolean {
  const { placement } = agents.view;
  const { id, node } = placement.diskAt(set, slot);
  return !placement.source(set, slot) && !avoided.isLate(id) && !agents.seemsDown(node);
}

/** Two disks share no request, or a hung one would hold up the other. */
function requestsFor(quick: QuickReads, pieces: readonly WantedSpan[]): Request[] {
  const { placement } = quick.requests.agents.view;
  const [all, open] = [[] as Request[], new Map<string, Request>()];
  for (const piece of pieces) {
    const { stripe, slot, span } = piece;
    const set = setOf(placement, stripe);
    const { id: disk, node } = placement.diskAt(set, slot);
    if (!mayAsk(quick, set, slot)) continue;
    let request = open.get(disk);
    if (!request || request.spans.length === MAX_SPANS || request.bytes + span.length > MOST_BYTES) {
      all.push((request = { disk, node, pieces: [], spans: [], bytes: 0 }));
      open.set(disk, request);
    }
    request.pieces.push(piece);
    request.spans.push({ disk, pool: placement.poolId, stripe, slot, offset: span.offset, length: span.length });
    request.bytes += span.length;
  }
  return all;
}

/** Resolves when every request has ended or a hedge is due. The pieces are views of the buffers that it gives. */
export function readSpans(quick: QuickReads, pieces: readonly WantedSpan[]): Promise<Buffer[]> {
  const { agents } = quick.requests;
  const bodies: Buffer[] = [];
  // Agents of the first release lack the method.
  const requests = agents.view.placement.format >= 2 ? requestsFor(quick, pieces) : [];
  if (requests.length === 0) return Promise.resolve(bodies);
  return new Promise((resolve, reject) => {
    const [startMs, bytes] = [agents.clock.now(), sum(requests.map((request) => request.bytes))];
    const pending = new Map<Request, Promise<Buffer[] | undefined>>();
    const cancel = agents.deadlines.after(quick.hedging.delayMs(bytes), () => {
      for (const [request, answer] of pending)
        request.pieces.forEach((piece, index) => (piece.asked = { startMs, data: answer.then((all) => all?.[index]) }));
      pending.clear();
      resolve(bodies);
    });
    const take = (request: Request, body?: Buffer) => {
      const views = body?.length === request.bytes ? viewsOf(request, body) : undefined;
      if (views) quick.hedging.noteAnswer(bytes, agents.clock.now() - startMs);
      if (!pending.delete(request)) return views;
      if (body && views) bodies.push(body);
      views?.forEach((view, index) => (at(request.pieces, index).data = view));
      if (pending.size > 0) return views;
      cancel();
      resolve(bodies);
      return views;
    };
    for (const request of requests) {
      const options = { ...CALL_OPTIONS.quick, body: [encodeSpans(request.spans)] };
      const answer = agents.send(request.node, READ_SPANS, {}, options).then(
        ({ body }) => take(request, body),
        (error: unknown) => {
          if (!isFault(error)) throw error;
          if (error.code === 'NotFound' || error.code === 'WrongDisk') quick.avoided.noteLacking(request.disk);
          return take(request);
        },
      );
      answer.catch(reject);
      pending.set(request, answer);
    }
  });
}

function viewsOf({ spans }: Request, body: Buffer): Buffer[] {
  let offset = 0;
  return spans.length === 1 ? [body] : spans.map(({ length }) => body.subarray(offset, (offset += length)));
}
