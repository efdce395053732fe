// Bounds on how much runs at once, and how fast.
import { sleep, type Clock } from './clock.js';

export class Semaphore {
  private readonly waiting: (() => void)[] = [];

  constructor(private free: number) {}

  get isFree(): boolean {
    return this.free > 0;
  }

  get waiters(): number {
    return this.waiting.length;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.free++;
    }
  }
}

/** Runs work for one key in the order it came, and different keys side by side. */
export class KeyedLock {
  private readonly tails = new Map<string, Promise<unknown>>();

  /** Whether work for the key is running or waiting. */
  isHeld(key: string): boolean {
    return this.tails.has(key);
  }

  async run<T>(key: string, work: () => Promise<T>): Promise<T> {
    const result = (this.tails.get(key) ?? Promise.resolve()).then(work);
    const tail = result.catch(() => undefined);
    this.tails.set(key, tail);
    try {
      return await result;
    } finally {
      if (this.tails.get(key) === tail) this.tails.delete(key);
    }
  }
}

/** As Promise.all, but nothing is still running when it rejects. */
export async function allFinished<T>(promises: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Maps at most `width` items at a time, in order, and starts no more after a failure. */
export async function mapLimited<T, R>(items: readonly T[], width: number, map: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  const queue = items.entries();
  let failed = false;
  const work = async () => {
    for (const [index, item] of queue) {
      if (failed) return;
      results[index] = await map(item).catch((error: unknown) => {
        failed = true;
        throw error;
      });
    }
  };
  await allFinished(Array.from({ length: Math.min(width, items.length) }, work));
  return results;
}

/** Spaces out transfers so that they average a rate, with a burst of a tenth of a second. */
export class Throttle {
  private freeAtMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly bytesPerSecond: () => number,
    private readonly stopping: AbortSignal,
  ) {}

  async take(bytes: number): Promise<void> {
    const now = this.clock.now();
    this.freeAtMs = Math.max(this.freeAtMs, now - 100) + (bytes * 1000) / this.bytesPerSecond();
    if (this.freeAtMs > now) await sleep(this.clock, this.freeAtMs - now, this.stopping);
  }
}

/** Lets work wait for a state to change. */
export class Changes {
  private waiting: (() => void)[] = [];

  notify(): void {
    for (const wake of this.waiting.splice(0)) wake();
  }

  next(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  /** Rejects with the signal's reason once it has fired. Whoever fires the signal must also call `notify`. */
  async until(holds: () => boolean, stopping: AbortSignal): Promise<void> {
    while (!stopping.aborted && !holds()) await this.next();
    stopping.throwIfAborted();
  }
}
