// Keeps work to a part of the time: one piece at a time, each followed by a pause in proportion to what it took.
import { sleep, type Clock } from './clock.js';
import { Semaphore } from './limits.js';

const LONGEST_PAUSE_MS = 500;
/** With more waiting there is no pause, or their callers would time out and ask again. */
const MOST_WAITERS = 16;

export class TimeShare {
  private readonly oneAtATime = new Semaphore(1);

  /** `share` is asked after each piece, and is above 0 and at most 1. */
  constructor(
    private readonly clock: Clock,
    private readonly stopping: AbortSignal,
    private readonly share: () => number,
  ) {}

  /** The pause holds up the next piece, and not this one's caller. `before` is awaited in the turn, but not timed. */
  run<T>(work: () => Promise<T>, before?: () => Promise<void>): Promise<T> {
    const { clock, oneAtATime } = this;
    return new Promise((resolve, reject) => {
      void oneAtATime.run(async () => {
        await before?.();
        const startMs = clock.now();
        await work().then(resolve, reject);
        const pauseMs = (1 / this.share() - 1) * (clock.now() - startMs);
        if (pauseMs > 0 && oneAtATime.waiters <= MOST_WAITERS)
          await sleep(clock, Math.min(LONGEST_PAUSE_MS, pauseMs), this.stopping);
      });
    });
  }
}
