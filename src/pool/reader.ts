import { PAGE_BYTES, pagesIn } from '../codec/checksum.js';
import { at, groupBy, must, range } from '../system/collections.js';
import { isFault } from '../system/fault.js';
import type { Agents } from './agents.js';
import { Blocks, type Span } from './blocks.js';
import type { Losses } from './losses.js';
import { blame, rebuild } from './rebuild.js';
import { setOf, type StripeId } from './stripe.js';

interface Piece {
  readonly slot: number;
  readonly span: Span;
  /** The part of the span that was asked for. */
  readonly from: number;
  readonly to: number;
  data?: Buffer;
}

/** Reads a range of a stripe's data, which is its k data blocks end to end. */
export class StripeReader {
  private readonly quick: Blocks;
  private readonly patient: Blocks;

  constructor(private readonly agents: Agents) {
    this.quick = new Blocks(agents, 'quick');
    this.patient = new Blocks(agents, 'patient');
  }

  async read(stripe: StripeId, blockBytes: number, offset: number, length: number): Promise<Buffer[]> {
    const pieces = this.piecesOf(blockBytes, offset, length);
    try {
      await this.fill(this.quick, stripe, pieces);
    } catch (error) {
      // Some of the nodes that were passed over may only be slow.
      if (!isFault(error, 'Unavailable')) throw error;
      await this.fill(this.patient, stripe, pieces);
    }
    return pieces.map(({ data, from, to }) => must(data).subarray(from, to));
  }

  private piecesOf(blockBytes: number, offset: number, length: number): Piece[] {
    const { dataSlots } = this.agents.view.placement.code;
    const pieces: Piece[] = [];
    for (let position = offset; position < offset + length;) {
      const start = position % blockBytes;
      const end = Math.min(blockBytes, start + offset + length - position);
      const first = start - (start % PAGE_BYTES);
      const span = { offset: first, length: pagesIn(end) * PAGE_BYTES - first };
      pieces.push({
        slot: at(dataSlots, Math.floor(position / blockBytes)),
        span,
        from: start - first,
        to: end - first,
      });
      position += end - start;
    }
    return pieces;
  }

  private async fill(blocks: Blocks, stripe: StripeId, pieces: Piece[]): Promise<void> {
    const losses: Losses = new Map();
    await Promise.all(
      pieces.map(async (piece) => {
        piece.data ??= await blocks
          .read(stripe, piece.slot, piece.span)
          .catch((error: unknown) => blame(losses, error));
      }),
    );
    if (losses.size === 0) return;
    const lost = pieces.filter(({ data }) => !data);
    for (const group of groupBy(lost, ({ span }) => `${span.offset}+${span.length}`).values()) {
      const { span } = at(group, 0);
      const inHand = covering(pieces, span);
      // A slot that failed in another span may be whole in this one, so each span has losses of its own.
      const own: Losses = blocks === this.quick ? this.expectedLosses(stripe) : new Map<number, string>();
      for (const slot of inHand.keys()) own.delete(slot);
      for (const { slot } of group) own.set(slot, must(losses.get(slot)));
      const rebuilt = await rebuild(blocks, {
        stripe,
        span,
        wanted: group.map(({ slot }) => slot),
        losses: own,
        inHand,
        // An agent that takes sums may blame blocks that only it cannot reach, so the last try reads each itself.
        nearby: blocks === this.patient ? range(this.agents.view.placement.code.n) : [],
      });
      group.forEach((piece, index) => (piece.data = rebuilt[index]));
    }
  }

  private expectedLosses(stripe: StripeId): Losses {
    const { placement } = this.agents.view;
    const slots = placement.slotsWhere(setOf(placement, stripe), ({ node }) => this.agents.seemsDown(node));
    return new Map(slots.map((slot) => [slot, 'it seems to be down']));
  }
}

function covering(pieces: readonly Piece[], { offset, length }: Span): Map<number, Buffer> {
  const inHand = new Map<number, Buffer>();
  for (const { slot, span, data } of pieces) {
    const start = offset - span.offset;
    if (data && start >= 0 && start + length <= span.length) inHand.set(slot, data.subarray(start, start + length));
  }
  return inHand;
}
