// The calls that fetch parts of stored blocks from agents. agent-choice.ts says which agent is asked, and
// repair-agent/service.ts answers.
import type { Row } from '../../codec/matrix.js';
import type { ZoneSums } from '../../codec/repair-plan.js';
import { DESCRIBE, READ, SUM, type BlockInfo, type Pace } from '../../protocol/pool-methods.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import type { Disk } from '../../scheduler/placement.js';
import { Fault, faultOf } from '../../system/fault.js';
import type { Throttle } from '../../system/limits.js';
import type { CallOptions } from '../../wire/peer.js';
import type { Agents } from '../agents.js';
import { disksToAsk, slotThatSums } from './agent-choice.js';

/** A range of a block in bytes, and of whole pages. The fields have the names that they have on the wire. */
export interface Span {
  readonly offset: number;
  readonly length: number;
}

export const CALL_OPTIONS: Record<Pace, CallOptions> = {
  quick: { impatient: true, timeoutMs: 5000 },
  patient: { timeoutMs: 30_000 },
  // The agent may be holding the request back, to keep to its own bandwidth limit.
  repair: { timeoutMs: 600_000 },
};

/**
 * What a failed read says of its block. gone: the disk says that it is absent, or fails its checksum. unreadable: the
 * disk gives an error for it, or has been given up. away: the disk did not answer, and may have it.
 */
export type Verdict = 'gone' | 'unreadable' | 'away';

/** The least conclusive first. */
const VERDICTS = ['away', 'unreadable', 'gone'] as const;

function verdictOf({ code }: Fault, isSource: boolean): Verdict {
  if (code === 'NotFound' || code === 'Damaged') return 'gone';
  return code === 'Failed' || code === 'NewerFormat' || (isSource && code === 'WrongDisk') ? 'unreadable' : 'away';
}

/** Fetches blocks as they are stored, at one pace. Each fault names the slots to blame. */
export class BlockRequests {
  /** A caller that sets this map gets in it the verdict on each slot that fails. */
  verdicts?: Map<number, Verdict>;
  /** For reads that yield: the least part of the time that one of their disks could spare. */
  leastShare = 1;

  constructor(
    readonly agents: Agents,
    readonly pace: Pace,
    private readonly background: { throttle?: Throttle; yields?: boolean | undefined } = {},
  ) {}

  async read(stripe: StripeId, slot: number, span: Span): Promise<Buffer> {
    const { throttle, yields } = this.background;
    await throttle?.take(span.length);
    return this.askDisks(stripe, slot, async ({ id, node }) => {
      const params = { disk: id, stripe, slot, ...span, pace: this.pace, yields };
      const { result, body } = await this.agents.call(node, READ, params, CALL_OPTIONS[this.pace]);
      this.leastShare = Math.min(this.leastShare, result.share ?? 1);
      return ofLength(span.length, body);
    });
  }

  describe(stripe: StripeId, slot: number): Promise<BlockInfo> {
    return this.askDisks(stripe, slot, async ({ id, node }) => {
      return (await this.agents.call(node, DESCRIBE, { disk: id, stripe, slot }, CALL_OPTIONS[this.pace])).result;
    });
  }

  /** Asks the agent of one of the slots to take the sums, so that only the results leave their zone. */
  async sums(stripe: StripeId, { slots, rows }: ZoneSums, span: Span): Promise<Buffer[]> {
    const { throttle, yields } = this.background;
    await throttle?.take(rows.length * span.length);
    const { placement } = this.agents.view;
    const slot = slotThatSums(stripe, slots);
    const params = {
      stripe,
      slots: [...slots],
      rows: rows.map((row: Row) => [...row]),
      ...span,
      pace: this.pace,
      yields,
    };
    try {
      const { node } = placement.diskAt(setOf(placement, stripe), slot);
      // Twice the time, so that the agent's own reads time out first and it can name the slot that was slow.
      const options = { ...CALL_OPTIONS[this.pace], timeoutMs: 2 * (CALL_OPTIONS[this.pace].timeoutMs ?? 0) };
      const body = ofLength(rows.length * span.length, (await this.agents.call(node, SUM, params, options)).body);
      return rows.map((_, index) => body.subarray(index * span.length, (index + 1) * span.length));
    } catch (error) {
      const { code, message, slots: blamed = [] } = faultOf(error);
      const known = blamed.filter((each) => slots.includes(each));
      throw new Fault(code, message, known.length > 0 ? known : [slot]);
    }
  }

  /** Asks each disk that may have the block until one answers. Starts again if the placement changed meanwhile. */
  private async askDisks<T>(stripe: StripeId, slot: number, ask: (disk: Disk) => Promise<T>): Promise<T> {
    for (;;) {
      const { placement } = this.agents.view;
      const set = setOf(placement, stripe);
      const source = placement.source(set, slot);
      let fault: Fault | undefined;
      const verdicts: Verdict[] = [];
      for (const disk of disksToAsk(placement, set, slot)) {
        try {
          return await ask(disk);
        } catch (error) {
          fault = faultOf(error);
          verdicts.push(verdictOf(fault, disk === source));
        }
      }
      if (!fault || placement !== this.agents.view.placement) continue;
      this.verdicts?.set(slot, VERDICTS.find((each) => verdicts.includes(each)) ?? 'away');
      throw new Fault(fault.code, fault.message, [slot]);
    }
  }
}

function ofLength(lengthBytes: number, body: Buffer): Buffer {
  if (body.length !== lengthBytes) throw new Fault('Failed', `it sent ${body.length} bytes for ${lengthBytes}`);
  return body;
}
