// Makes background work on one disk yield to its clients, by as much as it is seen to slow them.
//
// It compares how long clients' requests take beside background work with how long they take without. While they are
// slower, the background's share of the disk's time is halved again and again, and otherwise it grows back to all of it.
import { sleep, type Clock } from '../../system/clock.js';
import { range } from '../../system/collections.js';
import { TimeShare } from '../../system/time-share.js';
import type { Latency } from '../../wire/table-types.js';

/** Each has a usual latency of its own. The addon times the first two, and the service the others. */
const KINDS = { directRead: 0, directAppend: 1, read: 2, append: 3, write: 4 };

/** Clients may be this much slower on average. */
const TOLERATED = 1.25;
/** And wait this much longer for the agent, which is one request in forty waiting 2 ms. */
const TOLERATED_WAIT_MS = 0.05;
/** Repair must end, however busy the disk is. */
const LEAST_SHARE = 1 / 16;
const GROWTH = 1.25;
/** A verdict rests on at least so long a time, and so many requests of a kind. Fewer in `mostMs` may be compaction's own, and are not yielded to. */
const VERDICT = { ms: 250, requests: 16, mostMs: 2000 };
/** A disk with no request for this long has no clients. */
const QUIET_MS = 1000;
/** One with no background work for this long is calm. */
const CALM_MS = 150;
/** Work that never pauses would leave no measure of calm. So it stops this often, by the date, which is on all nodes at once. */
const LULL = { everyMs: 5000, ms: 250 };
/** Work that begins after so long starts from the least share, since it has yet to show that it is harmless. */
const NEW_WORK_MS = 5000;
/** The usual latency follows about this many requests. */
const REMEMBERED_REQUESTS = 256;

type Tally = Required<Latency>;

const noRequests = (): Tally[] => range(Object.keys(KINDS).length).map(() => ({ requests: 0, ms: 0, waitedMs: 0 }));

export class RightOfWay {
  private granted = 1;
  /** By kind: what has been served since the last look, in calm times, and beside background work since the last verdict. */
  private fresh = noRequests();
  private readonly calm = noRequests();
  private disturbed = noRequests();
  private lastDirect: readonly Latency[] = [];
  private readonly atMs = { look: -Infinity, request: -Infinity, verdict: -Infinity, yielded: -Infinity };
  private running = 0;
  private readonly turns: TimeShare;

  /** `direct` gives the addon's totals for the disk, by kind. */
  constructor(
    private readonly clock: Clock,
    private readonly stopping: AbortSignal,
    private readonly direct: () => readonly Latency[],
  ) {
    this.turns = new TimeShare(clock, stopping, () => this.share);
  }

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
    this.look();
    const now = this.clock.now();
    if (now - this.atMs.yielded >= NEW_WORK_MS) [this.granted, this.atMs.verdict] = [LEAST_SHARE, now];
    this.atMs.yielded = now;
    const [observed, awaitLull] = [() => this.observing(work), () => this.awaitLull()];
    return this.share === 1 ? awaitLull().then(observed) : this.turns.run(observed, awaitLull);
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
    direct.forEach((latency, kind) => add(fresh[kind], latency));
    lastDirect.forEach((latency, kind) => add(fresh[kind], latency, -1));
    const isCalm = this.running === 0 && now - atMs.look >= CALM_MS;
    fresh.forEach((latency, kind) => add((isCalm ? this.calm : this.disturbed)[kind], latency));
    if (isCalm) this.calm.forEach(forgetOld);
    if (fresh.some(({ requests }) => requests > 0)) atMs.request = now;
    [this.fresh, this.lastDirect, atMs.look] = [noRequests(), direct, now];
    if (now - atMs.verdict >= VERDICT.ms) this.judge();
  }

  private judge(): void {
    const known = this.disturbed.flatMap((now, kind) => {
      const calm = this.calm[kind];
      return calm?.requests && now.requests >= VERDICT.requests ? [isSlower(now, calm)] : [];
    });
    const { verdict } = this.atMs;
    if (known.includes(true)) this.granted = Math.max(LEAST_SHARE, this.granted / 2);
    else if (known.length > 0) this.granted = Math.min(1, this.granted * GROWTH);
    else if (this.clock.now() - verdict >= VERDICT.mostMs) this.granted = 1;
    else return;
    [this.disturbed, this.atMs.verdict] = [noRequests(), this.clock.now()];
  }
}

/** The wait in the socket is judged apart, since a page cache that warms meanwhile would hide it. */
function isSlower(now: Tally, calm: Tally): boolean {
  const mean = (tally: Tally, of: 'ms' | 'waitedMs') => tally[of] / tally.requests;
  const moreWaitMs = mean(now, 'waitedMs') - mean(calm, 'waitedMs');
  return mean(now, 'ms') > TOLERATED * mean(calm, 'ms') || moreWaitMs > TOLERATED_WAIT_MS;
}

function add(to: Tally | undefined, { requests, ms, waitedMs = 0 }: Latency, times = 1): void {
  if (!to) return;
  to.requests += times * requests;
  to.ms += times * ms;
  to.waitedMs += times * waitedMs;
}

function forgetOld(tally: Tally): void {
  if (tally.requests > REMEMBERED_REQUESTS) add(tally, tally, REMEMBERED_REQUESTS / tally.requests - 1);
}
