// A read of one block that does not wait long for its disk: if the disk is late, the same span is also rebuilt from
// other blocks, and the first answer counts.
import { setOf, type StripeId } from '../../protocol/stripe.js';
import { ignoring } from '../../system/fault.js';
import type { AvoidedSlots } from './agent-choice.js';
import type { BlockRequests, Span } from './block-requests.js';
import type { Hedging } from './hedging.js';
import { rebuild } from './rebuild.js';

/** A disk counts as late when a read has waited this much longer than twice the hedge's delay. */
const LATE_MARGIN_MS = 40;

/** What the hedged reads of one StripeReader share. */
export interface QuickReads {
  readonly requests: BlockRequests;
  readonly hedging: Hedging;
  readonly avoided: AvoidedSlots;
}

/** A request for the span that has been sent already. If it gives nothing, the disk is asked again. */
export interface Asked {
  readonly startMs: number;
  readonly data: Promise<Buffer | undefined>;
}

/** Fails as soon as the slot's own disk does. If a rebuild finds too few blocks, the read waits for that disk. */
export function readHedged(
  quick: QuickReads,
  stripe: StripeId,
  slot: number,
  span: Span,
  asked?: Asked,
): Promise<Buffer> {
  return new Promise((resolve, reject) =>
    new HedgedRead(quick, stripe, slot, span, { resolve, reject }, asked).start(),
  );
}

class HedgedRead {
  private readonly startMs: number;
  private readonly delayMs: number;
  private isHedged = false;
  private cancelTimer?: () => void;

  constructor(
    private readonly quick: QuickReads,
    private readonly stripe: StripeId,
    private readonly slot: number,
    private readonly span: Span,
    private readonly outcome: { resolve: (data: Buffer) => void; reject: (error: unknown) => void },
    private readonly asked?: Asked,
  ) {
    this.startMs = asked?.startMs ?? this.clock.now();
    this.delayMs = quick.hedging.delayMs(span.length);
  }

  private get clock() {
    return this.quick.requests.agents.clock;
  }

  start(): void {
    const direct = this.askDisk();
    this.cancelTimer = this.clock.after(this.asked ? 0 : this.delayMs, () => this.onHedgeDue(direct));
  }

  private async askDisk(): Promise<void> {
    try {
      let data = this.asked && (await this.asked.data);
      if (!data) {
        data = await this.quick.requests.read(this.stripe, this.slot, this.span);
        this.quick.hedging.noteAnswer(this.span.length, this.clock.now() - this.startMs);
      }
      this.outcome.resolve(data);
    } catch (error) {
      this.outcome.reject(error);
    }
    this.cancelTimer?.();
  }

  private onHedgeDue(direct: Promise<void>): void {
    this.isHedged = this.quick.hedging.take();
    if (this.isHedged) this.hedge();
    // The second step has a timer of its own, so that a stall of this process is not blamed on the disk.
    this.cancelTimer = this.clock.after(this.delayMs + LATE_MARGIN_MS, () => this.onDiskLate(direct));
  }

  /** A slot that later reads will avoid is rebuilt for this read too, even if the budget had no hedge for it. */
  private onDiskLate(direct: Promise<void>): void {
    const { stripe, slot } = this;
    const { avoided } = this.quick;
    avoided.noteLate(stripe, slot, this.startMs, this.span.length, direct);
    if (!this.isHedged && avoided.slow(stripe).includes(slot)) this.hedge();
  }

  private hedge(): void {
    this.rebuildWithoutNode().then((data) => data && this.outcome.resolve(data), this.outcome.reject);
  }

  /** Borrows no bytes that the caller has read already: a hedge can outlive the read, whose buffers may then be freed. */
  private async rebuildWithoutNode(): Promise<Buffer | undefined> {
    const { stripe, slot, span } = this;
    const { requests, avoided } = this.quick;
    const { placement } = requests.agents.view;
    const set = setOf(placement, stripe);
    const slowNode = placement.diskAt(set, slot).node;
    const losses = avoided.asLosses(stripe);
    for (const each of placement.slotsWhere(set, ({ node }) => node === slowNode)) losses.set(each, 'it is slow');
    const rebuilt = await rebuild(requests, { stripe, span, wanted: [slot], losses }).catch(
      ignoring('Unavailable', 'Stopped'),
    );
    return rebuilt?.[0];
  }
}
