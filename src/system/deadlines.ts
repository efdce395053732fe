// Timers that are nearly always cancelled, thousands of times a second. They share one timer of the clock.
import type { Clock } from './clock.js';

interface Deadline {
  readonly atMs: number;
  readonly call: () => void;
}

/** The clock's timer is left to run out, so only short waits belong here. */
export class Deadlines {
  private readonly waiting = new Set<Deadline>();
  private timer?: { readonly atMs: number; readonly cancel: () => void } | undefined;

  constructor(private readonly clock: Clock) {}

  /** As `Clock.after`. */
  after(ms: number, call: () => void): () => void {
    const deadline = { atMs: this.clock.now() + ms, call };
    this.waiting.add(deadline);
    this.wakeBy(deadline.atMs);
    return () => void this.waiting.delete(deadline);
  }

  private wakeBy(atMs: number): void {
    if (this.timer && this.timer.atMs <= atMs) return;
    this.timer?.cancel();
    this.timer = { atMs, cancel: this.clock.after(Math.max(0, atMs - this.clock.now()), () => this.wake(atMs)) };
  }

  /** A timer may fire a little early, which must not leave its own deadline waiting. */
  private wake(dueAtMs: number): void {
    this.timer = undefined;
    const nowMs = Math.max(dueAtMs, this.clock.now());
    for (const deadline of [...this.waiting]) {
      if (!this.waiting.has(deadline)) continue;
      if (deadline.atMs > nowMs) this.wakeBy(deadline.atMs);
      else {
        this.waiting.delete(deadline);
        deadline.call();
      }
    }
  }
}
