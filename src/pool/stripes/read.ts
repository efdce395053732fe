// Reading and writing stripes. This file is the read path, and write.ts is the write path.
//
// A read returns the stored bytes or throws: a block that fails its checksum counts as lost, and is rebuilt from
// others. A write is acknowledged only with the margin that scheduler/margin.ts asks for. Volumes and objects call
// both; agents use block-requests.ts, rebuild.ts and locate.ts for repair and scrub.
//
// A read goes through these files in turn:
//   read.ts            cuts the range into a piece for each block; tries quickly, and if that fails, patiently
//   span-reads.ts      for volumes: first asks each agent for all its pieces at once
//   stand-ins.ts       and in place of a small piece on a disk that is away, for the rest of its group
//   agent-choice.ts    picks the agent to ask, and the slow or dead ones to go round
//   hedged-read.ts     asks for one piece, and rebuilds it as well if the disk is late; hedging.ts says when
//   block-requests.ts  makes the calls to agents
//   rebuild.ts         computes lost pieces from other blocks
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import type { StripeId } from '../../protocol/stripe.js';
import { assert } from '../../system/assert.js';
import { at, groupBy, must, range } from '../../system/collections.js';
import { Fault, isFault } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import type { Agents } from '../agents.js';
import { AvoidedSlots } from './agent-choice.js';
import { BlockRequests, type Span, type Verdict } from './block-requests.js';
import { readHedged, type QuickReads } from './hedged-read.js';
import { Hedging } from './hedging.js';
import type { Losses } from './losses.js';
import { blame, rebuild } from './rebuild.js';
import { readSpans, type WantedSpan } from './span-reads.js';
import { standInsFor, sumOf } from './stand-ins.js';

const FEW_PIECES = 4;

/** A range of a stripe's data. */
export interface StripeBytes {
  readonly stripe: StripeId;
  readonly blockBytes: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** The part of a read that lies in one block. */
interface Piece extends WantedSpan {
  /** The bytes that were asked for, counted from the start of the span. */
  readonly fromByte: number;
  readonly toByte: number;
}

/**
 * A stripe that cannot be read now. `verdict` is `gone` if missing and corrupt blocks alone prevent it, `unreadable` if
 * I/O errors must be counted too, and otherwise `away`.
 */
export class UnreadableStripe extends Fault {
  constructor(
    { message, slots }: Fault,
    readonly verdict: Verdict,
  ) {
    super('Unavailable', message, slots);
  }
}

/** Reads a range of a stripe's data, which is its k data blocks end to end. */
export class StripeReader {
  private readonly quick: QuickReads;

  constructor(private readonly agents: Agents) {
    this.quick = {
      requests: new BlockRequests(agents, 'quick'),
      hedging: new Hedging(),
      avoided: new AvoidedSlots(agents),
    };
  }

  async read(stripe: StripeId, blockBytes: number, offsetBytes: number, lengthBytes: number): Promise<Buffer[]> {
    const pieces = piecesOf(this.agents.view.placement.code.dataSlots, {
      stripe,
      blockBytes,
      offsetBytes,
      lengthBytes,
    });
    await this.readRest(stripe, pieces);
    return partsOf(pieces);
  }

  /** For many small ranges, or wherever a request's cost counts. `memory` may be freed once the parts have been used. */
  async readAll(ranges: readonly StripeBytes[]): Promise<{ parts: Buffer[][]; memory: Buffer[] }> {
    const { dataSlots } = this.agents.view.placement.code;
    const pieces = ranges.map((each) => piecesOf(dataSlots, each));
    const all = pieces.length === 1 ? at(pieces, 0) : pieces.flat();
    // A scan's pieces are not in a hurry, and would multiply its bytes between zones.
    const standIns = all.length <= FEW_PIECES ? all.map((piece) => standInsFor(this.quick, piece)) : [];
    const asked = standIns.some(Boolean) ? all.flatMap((piece, index) => standIns[index] ?? piece) : all;
    const memory = await readSpans(this.quick, asked);
    standIns.forEach((own, index) => own && (at(all, index).data = sumOf(own)));
    const unread = pieces.filter((own) => own.some(({ data }) => !data));
    if (unread.length > 0) await mapLimited(unread, 16, (own) => this.readRest(at(own, 0).stripe, own));
    return { parts: pieces.map(partsOf), memory };
  }

  private async readRest(stripe: StripeId, pieces: Piece[]): Promise<void> {
    try {
      await this.readQuickly(stripe, pieces);
    } catch (error) {
      // Some of the nodes that were passed over may only be slow.
      if (!isFault(error, 'Unavailable')) throw error;
      await this.readPatiently(stripe, pieces);
    }
  }

  /** Goes round disks that are slow or down, and gives up on a silent node after a second. */
  private async readQuickly(stripe: StripeId, pieces: Piece[]): Promise<void> {
    const { requests, avoided } = this.quick;
    const failed: Losses = new Map();
    const slowSlots = avoided.slow(stripe);
    await Promise.all(
      pieces.map(async (piece) => {
        const { slot, span } = piece;
        if (piece.data) return;
        if (slowSlots.includes(slot)) failed.set(slot, 'it is slow');
        else
          piece.data = await readHedged(this.quick, stripe, slot, span, piece.asked).catch((error: unknown) =>
            blame(failed, error),
          );
      }),
    );
    if (failed.size === 0) return;
    for (const lost of unreadBySpan(pieces))
      await rebuildPieces(requests, {
        stripe,
        pieces,
        lost,
        failed,
        assumedLost: avoided.asLosses(stripe),
        nearby: [],
      });
  }

  /** The last try, for the pieces that are still unread. It avoids no disk, and waits for each. */
  private async readPatiently(stripe: StripeId, pieces: Piece[]): Promise<void> {
    const { code } = this.agents.view.placement;
    const requests = new BlockRequests(this.agents, 'patient');
    const verdicts = (requests.verdicts = new Map<number, Verdict>());
    const failed: Losses = new Map();
    // An agent that takes sums may blame blocks that only it cannot reach, so this try fetches each block itself.
    const nearby = range(code.n);
    try {
      await Promise.all(
        pieces.map(async (piece) => {
          piece.data ??= await requests
            .read(stripe, piece.slot, piece.span)
            .catch((error: unknown) => blame(failed, error));
        }),
      );
      for (const lost of unreadBySpan(pieces))
        await rebuildPieces(requests, { stripe, pieces, lost, failed, assumedLost: new Map(), nearby });
    } catch (error) {
      if (!isFault(error, 'Unavailable')) throw error;
      const isLostBy = (...own: Verdict[]) =>
        !code.canRecover(error.slots?.filter((slot) => own.includes(verdicts.get(slot) ?? 'away')) ?? []);
      throw new UnreadableStripe(
        error,
        isLostBy('gone') ? 'gone' : isLostBy('gone', 'unreadable') ? 'unreadable' : 'away',
      );
    }
  }
}

const partsOf = (pieces: readonly Piece[]): Buffer[] =>
  pieces.map(({ span, data, fromByte, toByte }) => {
    assert(data?.length === span.length, 'each piece of a read is filled, and has not been freed');
    return toByte - fromByte === data.length ? data : data.subarray(fromByte, toByte);
  });

/** Each piece is widened to whole pages, since a checksum covers a page. */
function piecesOf(
  dataSlots: readonly number[],
  { stripe, blockBytes, offsetBytes, lengthBytes }: StripeBytes,
): Piece[] {
  const endBytes = offsetBytes + lengthBytes;
  assert(blockBytes % PAGE_BYTES === 0, 'a block is whole pages');
  assert(
    offsetBytes >= 0 && endBytes <= dataSlots.length * blockBytes,
    "a read lies within its stripe's k data blocks",
  );
  const pieces: Piece[] = [];
  for (let positionBytes = offsetBytes; positionBytes < endBytes;) {
    const startInBlock = positionBytes % blockBytes;
    const endInBlock = Math.min(blockBytes, startInBlock + endBytes - positionBytes);
    const spanStartByte = startInBlock - (startInBlock % PAGE_BYTES);
    pieces.push({
      stripe,
      data: undefined,
      slot: at(dataSlots, Math.floor(positionBytes / blockBytes)),
      span: { offset: spanStartByte, length: pagesIn(endInBlock) * PAGE_BYTES - spanStartByte },
      fromByte: startInBlock - spanStartByte,
      toByte: endInBlock - spanStartByte,
    });
    positionBytes += endInBlock - startInBlock;
  }
  return pieces;
}

/** Pieces with the same span are rebuilt together, in one decode. */
function unreadBySpan(pieces: readonly Piece[]): Iterable<Piece[]> {
  const unread = pieces.filter(({ data }) => !data);
  return groupBy(unread, ({ span }) => `${span.offset}+${span.length}`).values();
}

interface LostPieces {
  readonly stripe: StripeId;
  /** All of the read's pieces. Those that have data serve as inputs. */
  readonly pieces: readonly Piece[];
  /** The pieces to rebuild, which share one span. */
  readonly lost: readonly Piece[];
  /** Why each unread piece could not be read. */
  readonly failed: Losses;
  /** Other slots to do without. The rebuild changes this map. */
  readonly assumedLost: Losses;
  readonly nearby: readonly number[];
}

async function rebuildPieces(requests: BlockRequests, job: LostPieces): Promise<void> {
  const { stripe, pieces, lost, failed, assumedLost: losses, nearby } = job;
  const { span } = at(lost, 0);
  const inHand = covering(pieces, span);
  const wanted = lost.map(({ slot }) => slot);
  for (const slot of inHand.keys()) losses.delete(slot);
  // A slot that failed in another span may be whole in this one, so only this span's failures count.
  for (const slot of wanted) losses.set(slot, must(failed.get(slot)));
  const rebuilt = await rebuild(requests, { stripe, span, wanted, losses, inHand, nearby });
  lost.forEach((piece, index) => (piece.data = rebuilt[index]));
}

/** By slot, the span's bytes from each piece that has been read and contains the whole span. */
function covering(pieces: readonly Piece[], { offset, length }: Span): Map<number, Buffer> {
  const inHand = new Map<number, Buffer>();
  for (const { slot, span, data } of pieces) {
    const startByte = offset - span.offset;
    if (data && startByte >= 0 && startByte + length <= span.length)
      inHand.set(slot, data.subarray(startByte, startByte + length));
  }
  return inHand;
}
