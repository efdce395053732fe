// Compares the wall clocks of the installation's processes, by the times that they write in their Leases.
import type { LeaseResource } from '../crds/core.js';
import { termMsOf } from '../crds/lease.js';
import type { Clock } from '../system/clock.js';
import { ascending, at, leastBy } from '../system/collections.js';

/** A clock counts as wrong from this offset on, and as right again only below half of it, so that it does not flap. */
const TOLERANCE_MS = 60_000;

/** A clock that moves by this much between two readings has been set, and the verdicts are worth judging again. */
const JUMP_MS = 5000;

interface Reading {
  readonly renewTime: string;
  /** For the last two renewals, the time that was written minus this process's monotonic time when it arrived. */
  readonly originsMs: readonly number[];
  /** The monotonic time at which the Lease's term ends. */
  readonly untilMs: number;
}

export interface WrongClock {
  /** Undefined for this process. */
  readonly lease?: string;
  /** Positive if the clock is ahead. */
  readonly offsetMs: number;
}

const isAgent = (lease: string) => lease.startsWith('agent.');

/** The cluster's time is the median of the agents' clocks. */
export class Clocks {
  private readonly readings = new Map<string, Reading>();
  private wasWrong = new Set<string | undefined>();
  private hasHeardAll = false;
  private lastOwnOriginMs?: number;

  constructor(private readonly clock: Clock) {}

  /** `lease` is undefined once it is deleted. Returns false for a routine renewal, which changes no verdict. */
  observe(name: string, lease: LeaseResource | undefined): boolean {
    const ownOriginMs = this.ownOriginMs();
    const hasOwnJumped = Math.abs(ownOriginMs - (this.lastOwnOriginMs ?? ownOriginMs)) >= JUMP_MS;
    this.lastOwnOriginMs = ownOriginMs;
    return (lease ? this.read(name, lease) : this.readings.delete(name)) || hasOwnJumped;
  }

  /** False at the start, until each agent has renewed its Lease or let it run out. */
  get isInformed(): boolean {
    const now = this.clock.now();
    return (this.hasHeardAll ||= [...this.readings].every(
      ([name, { originsMs, untilMs }]) => !isAgent(name) || originsMs.length > 1 || untilMs < now,
    ));
  }

  /** The cluster's time. It is read from this process's own clock, unless that clock is wrong. */
  date(): Date {
    const [own, agreedMs] = [this.clock.date(), this.agreedOriginMs() + this.clock.now()];
    return Math.abs(own.getTime() - agreedMs) < TOLERANCE_MS ? own : new Date(agreedMs);
  }

  /** The time by the clock of the process that renews the Lease. */
  dateOf(lease: string): Date {
    const originMs = this.readings.get(lease)?.originsMs[0];
    return originMs === undefined ? this.date() : new Date(originMs + this.clock.now());
  }

  /** Undefined until `isInformed`. */
  wrong(): WrongClock[] | undefined {
    if (!this.isInformed) return undefined;
    const agreedMs = this.agreedOriginMs();
    // A renewal that was delivered late looks like a clock that is behind, so the better of two counts.
    const others = this.running().map(([lease, { originsMs }]) => ({
      lease,
      offsetMs: (leastBy(originsMs, (each) => Math.abs(each - agreedMs)) ?? agreedMs) - agreedMs,
    }));
    const all: WrongClock[] = [{ offsetMs: this.ownOriginMs() - agreedMs }, ...others];
    const wrong = all.filter(
      ({ lease, offsetMs }) => Math.abs(offsetMs) >= TOLERANCE_MS / (this.wasWrong.has(lease) ? 2 : 1),
    );
    this.wasWrong = new Set(wrong.map(({ lease }) => lease));
    return wrong;
  }

  /** Returns whether the reading is one of the Lease's first two, ends a lapse, or shows a jump. */
  private read(name: string, lease: LeaseResource): boolean {
    const now = this.clock.now();
    const { renewTime = '' } = lease.spec;
    const last = this.readings.get(name);
    if (last?.renewTime === renewTime || !(isAgent(name) || /^(volume|engine)\./.test(name))) return false;
    const originMs = Date.parse(renewTime) - now;
    if (Number.isNaN(originMs)) return false;
    const earlierMs = last?.originsMs ?? [];
    this.readings.set(name, {
      renewTime,
      originsMs: [originMs, ...earlierMs.slice(0, 1)],
      untilMs: now + termMsOf(lease),
    });
    if (!last || earlierMs.length < 2 || last.untilMs < now) return true;
    return earlierMs.some((each) => Math.abs(each - originMs) >= JUMP_MS);
  }

  /** The Leases that are being renewed. A Lease that was seen only once may have been written long ago. */
  private running(): [string, Reading][] {
    const now = this.clock.now();
    return [...this.readings].filter(([, { originsMs, untilMs }]) => originsMs.length > 1 && untilMs >= now);
  }

  private ownOriginMs(): number {
    return this.clock.date().getTime() - this.clock.now();
  }

  private agreedOriginMs(): number {
    const agents = this.running().flatMap(([name, { originsMs }]) => (isAgent(name) ? [at(originsMs, 0)] : []));
    // This process may share an agent's clock, so it votes only where the agents could tie or are too few.
    const ownVote = agents.length >= 3 && agents.length % 2 === 1 ? [] : [this.ownOriginMs()];
    const votes = [...ownVote, ...agents].sort(ascending);
    return at(votes, votes.length >> 1);
  }
}
