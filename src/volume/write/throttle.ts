// Slows a writer that makes garbage faster than compaction frees it. Each write waits a little, so that none waits long.
import { sleep } from '../../system/clock.js';
import type { DeviceState } from '../device-state.js';
import type { RunContext } from '../run-context.js';

/** At a pressure of 1 a writer gets this share of what compaction frees, so the garbage is sure to shrink. */
const WRITER_SHARE = 0.8;
const LEAST_BYTES_PER_MS = (1 << 20) / 1000;
/** A compaction that has ended no round for so long is stuck, as in an outage. Holding writes back would not help it. */
const LAPSE_MS = 30_000;
/** Writes may run this far ahead of their rate, since a timer is no good for less. */
const BURST_MS = 5;
/** The weight of the last round in the rate at which compaction frees. */
const EASING = 0.5;

export class WriteThrottle {
  /** From 0 to 1, as the garbage goes from where holding back begins to where it must not grow, and more beyond that. */
  pressure = 0;
  private freedBytesPerMs?: number;
  private lastRoundAtMs = -Infinity;
  /** When the writes so far will have been paid for. */
  private paidAtMs = -Infinity;

  constructor(
    private readonly context: RunContext,
    private readonly deviceState: DeviceState,
  ) {}

  noteRound(freedBytes: number, durationMs: number): void {
    const now = this.context.system.clock.now();
    const rate = Math.max(0, freedBytes) / Math.max(1, durationMs);
    const before = now - this.lastRoundAtMs < LAPSE_MS ? this.freedBytesPerMs : undefined;
    [this.freedBytesPerMs, this.lastRoundAtMs] = [EASING * rate + (1 - EASING) * (before ?? rate), now];
  }

  /** Undefined if the write may go on at once. */
  admit(bytes: number): Promise<void> | undefined {
    if (this.pressure === 0 || this.freedBytesPerMs === undefined) return undefined;
    const { system, signal, meter, name } = this.context;
    const now = system.clock.now();
    if (now - this.lastRoundAtMs >= LAPSE_MS) return undefined;
    const costMs = bytes / Math.max(LEAST_BYTES_PER_MS, (this.freedBytesPerMs * WRITER_SHARE) / this.pressure);
    const waitMs = this.paidAtMs - now;
    this.paidAtMs = Math.max(this.paidAtMs, now) + costMs;
    if (waitMs < BURST_MS) return undefined;
    meter?.throttled(name, costMs);
    return this.deviceState.whileWriting(sleep(system.clock, waitMs, signal));
  }
}
