// Makes background work on one disk yield to its clients, by as much as it is seen to slow them.
//
// It compares how long clients' requests take beside background work with how long they take without. While they are
// slower, the background's share of the disk's time is halved again and again, and otherwise it grows back to all of it.
import { sleep, type Clock } from '../../system/clock.js';
import { range, sum } from '../../system/collections.js';
import { Semaphore } from '../../system/limits.js';
import type { Latency } from '../../wire/table-types.js';

/** Each has a usual latency of its own. The addon times the first two, and the service the others. */
const KINDS = { directRead: 0, directAppend: 1, read: 2, append: 3, write: 4 };

/** Clients may be this much slower on average. */
const TOLERATED = 1.25;
/** Repair must end, however busy the disk is. */
const LEAST_SHARE = 1 / 16;
const GROWTH = 1.25;
/** A verdict rests on at least so long a time, and so many requests. Fewer in `mostMs` may be compaction's own, and are not yielded to. */
const VERDICT = { ms: 250, requests: 16, mostMs: 2000 };
/** A disk with no request for this long has no clients. */
const QUIET_MS = 1000;
/** One with no background work for this long is calm. */
const CALM_MS = 150;
const LONGEST_PAUSE_MS = 500;
/** With more waiting there is no pause, or their callers would time out and ask again. */
const MOST_WAITERS = 16;
/** Work that never pauses would leave no measure of calm. So it stops this often, by the date, which is on all nodes at once. */
const LULL = { everyMs: 5000, ms: 250 };
/** The usual latency follows about this many requests. */
const REMEMBERED_REQUESTS = 256;

const noRequests = (): Latency[] => range(Object.keys(KINDS).length).map(() => ({ requests: 0, ms: 0 }));

export class RightOfWay {
  private granted = 1;
  /** By kind: what has been served since the last look, in calm times, and beside background work since the last verdict. */
  private fresh = noRequests();
  private readonly calm = noRequests();
  private disturbed = noRequests();
  private lastDirect: readonly Latency[] = [];
  private readonly atMs = { look: -Infinity, request: -Infinity, verdict: -Infinity };
  private running = 0;
  private readonly oneAtATime = new Semaphore(1);

  /** `direct` gives the addon's totals for the disk, by kind. */
  constructor(
    private readonly clock: Clock,
    private readonly stopping: AbortSignal,
    private readonly direct: () => readonly Latency[],
  ) {}

  /** The part of the time that background work may have now. */
  get share(): number {
    return this.hasClients ? this.granted : 1;
  }

  private get hasClients(): boolean {
    return this.clock.now() - this.atMs.request < QUIET_MS;
  }

  /** A client's request that began then has been served. */
  note(kind: keyof typeof KINDS, startMs: number): void {
    add(this.fresh[KINDS[kind]], { requests: 1, ms: this.clock.now() - startMs });
  }

  /** Runs background work in its turn. The pause that it owes holds up the next, and not its own caller. */
  async yielding<T>(work: () => Promise<T>): Promise<T> {
    const { clock, stopping } = this;
    this.look();
    if (this.share === 1) return this.awaitLull().then(() => this.observing(work));
    return new Promise((resolve, reject) => {
      void this.oneAtATime.run(async () => {
        await this.awaitLull();
        const startMs = clock.now();
        await this.observing(work).then(resolve, reject);
        const pauseMs = (1 / this.share - 1) * (clock.now() - startMs);
        if (pauseMs > 0 && this.oneAtATime.waiters <= MOST_WAITERS)
          await sleep(clock, Math.min(LONGEST_PAUSE_MS, pauseMs), stopping);
      });
    });
  }

  /** Runs background work at once, for a caller that keeps to `share` by itself. */
  async observing<T>(work: () => Promise<T>): Promise<T> {
    this.look();
    this.running++;
    try {
      return await work();
    } finally {
      this.look();
      this.running--;
    }
  }

  private async awaitLull(): Promise<void> {
    const leftMs = LULL.ms - (this.clock.date().getTime() % LULL.everyMs);
    if (leftMs > 0 && this.hasClients) await sleep(this.clock, leftMs, this.stopping);
  }

  /** Takes in the requests since the last look. */
  private look(): void {
    const { atMs, fresh, lastDirect } = this;
    const [now, direct] = [this.clock.now(), this.direct()];
    direct.forEach(({ requests, ms }, kind) =>
      add(fresh[kind], {
        requests: requests - (lastDirect[kind]?.requests ?? 0),
        ms: ms - (lastDirect[kind]?.ms ?? 0),
      }),
    );
    const isCalm = this.running === 0 && now - atMs.look >= CALM_MS;
    fresh.forEach((latency, kind) => add((isCalm ? this.calm : this.disturbed)[kind], latency));
    if (isCalm) this.calm.forEach(forgetOld);
    if (fresh.some(({ requests }) => requests > 0)) atMs.request = now;
    [this.fresh, this.lastDirect, atMs.look] = [noRequests(), direct, now];
    if (now - atMs.verdict >= VERDICT.ms) this.judge();
  }

  private judge(): void {
    const known = this.disturbed.flatMap(({ requests, ms }, kind) => {
      const calm = this.calm[kind];
      return calm?.requests ? [{ requests, ms, usualMs: (requests * calm.ms) / calm.requests }] : [];
    });
    const waitedMs = this.clock.now() - this.atMs.verdict;
    if (sum(known.map(({ requests }) => requests)) >= VERDICT.requests) {
      const isSlowed = sum(known.map(({ ms }) => ms)) > TOLERATED * sum(known.map(({ usualMs }) => usualMs));
      this.granted = isSlowed ? Math.max(LEAST_SHARE, this.granted / 2) : Math.min(1, this.granted * GROWTH);
    } else if (waitedMs >= VERDICT.mostMs) this.granted = 1;
    else return;
    [this.disturbed, this.atMs.verdict] = [noRequests(), this.clock.now()];
  }
}

function add(to: Latency | undefined, { requests, ms }: Latency): void {
  if (to) [to.requests, to.ms] = [to.requests + requests, to.ms + ms];
}

function forgetOld(latency: Latency): void {
  const kept = Math.min(1, REMEMBERED_REQUESTS / latency.requests);
  [latency.requests, latency.ms] = [kept * latency.requests, kept * latency.ms];
}
