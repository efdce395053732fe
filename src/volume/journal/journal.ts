// The owner's side of a volume's journal, which holds flushed writes, seals and roots on five agents (three in a small
// pool). An entry is committed once it, and all before it, are synced on a majority, and every later owner finds it.
// The engine appends and trims; recovery and the controller use only members.ts. repair-agent/journal has the other
// side.
//
// This file sends entries to the members, and works out which are committed.
import type { Member } from '../../crds/volume.js';
import { majorityOf } from '../../pool/health/journal-health.js';
import { encodeEntry, lengthOf } from '../../protocol/journal-methods.js';
import { assert } from '../../system/assert.js';
import { sleep } from '../../system/clock.js';
import { ascending, at, unique } from '../../system/collections.js';
import type { Fault } from '../../system/fault.js';
import type { RunContext } from '../run-context.js';
import type { MemberCaller } from './members.js';
import { Replica, type Tail } from './replica.js';

/** Bounds on how long a commit waits for the active members before it turns to the standbys too. */
const HEDGE_MS = { least: 40, most: 250 };
const RETRY_MS = 250;

/** As after nearly every commit: the active members are a bare majority, and all of them have it. */
function isJustAMajority(set: readonly Replica[], committed: number): boolean {
  const active = set.filter((replica) => replica.active);
  return active.length === majorityOf(set) && active.every(({ next, lost }) => !lost && next >= committed);
}

export class Journal implements Tail {
  /** The index of `entries[0]`. The entries' indexes are consecutive. */
  first: number;
  readonly entries: Buffer[];
  bytes: number;
  /** All entries below this index are committed. */
  committed = 0;
  /** An entry needs a majority of each set. There are two sets while the members change. */
  sets: readonly (readonly Replica[])[] = [];
  /** The members of `sets`, and any that are being prepared to join. */
  replicas: readonly Replica[] = [];
  private cancelHedge?: () => void;

  constructor(
    private readonly context: RunContext,
    readonly caller: MemberCaller,
    tail: Tail,
  ) {
    [this.first, this.entries, this.bytes] = [tail.first, [...tail.entries], lengthOf(tail.entries)];
    context.signal.addEventListener('abort', () => this.cancelHedge?.());
  }

  /** The index that the next entry gets. */
  get next(): number {
    return this.first + this.entries.length;
  }

  replicaOf(member: Member, isNew: boolean): Replica {
    return new Replica(this.context.system.clock, this.caller, member, isNew);
  }

  configure(sets: Journal['sets'], joining: readonly Replica[] = []): void {
    [this.sets, this.replicas] = [sets, unique([...sets.flat(), ...joining])];
    this.advanceCommit();
    this.activateAll();
  }

  /** Entries that come while a member is busy go to it together, and share one sync. */
  append(payload: readonly Uint8Array[]): void {
    const entry = encodeEntry(this.next, payload);
    this.entries.push(entry);
    this.bytes += entry.length;
    this.send();
  }

  /**
   * Resolves once all that has been appended is committed, and waits out any outage. `append` has started `replicate`
   * for each active member, and `advanceCommit` ends this wait.
   */
  commit(): Promise<void> {
    const { next } = this;
    return this.context.until(() => this.committed >= next);
  }

  /** Forgets the entries before `first`. A committed root must make them needless. */
  trim(first: number): void {
    assert(first >= this.first, 'the start of the journal never goes back');
    assert(first < this.committed, 'the journal is trimmed only below a committed root');
    this.bytes -= lengthOf(this.entries.splice(0, first - this.first));
    this.first = first;
    this.send();
    this.context.changes.notify();
  }

  async probe(): Promise<void> {
    for (const fault of await Promise.all(this.replicas.map((replica) => replica.probe(this)))) this.noteFault(fault);
    // A trickle stays in the journal for minutes, so the standbys make up for a member that had it.
    if (this.replicas.some(({ active, trouble }) => active && trouble)) this.activateAll();
  }

  private send(): void {
    for (const replica of this.replicas) if (!replica.busy && replica.isBehind(this)) void this.replicate(replica);
    if (this.committed < this.next && !this.context.signal.aborted) {
      this.cancelHedge ??= this.caller.agents.deadlines.after(this.hedgeDelayMs(), () => this.activateAll());
    }
  }

  /** The delay follows the median member's latency, so that a stalling member does not lengthen the wait for itself. */
  private hedgeDelayMs(): number {
    const latenciesMs = this.replicas.flatMap(({ active, slowestMs }) => (active ? [slowestMs] : [])).sort(ascending);
    return Math.min(HEDGE_MS.most, HEDGE_MS.least + 4 * (latenciesMs[latenciesMs.length >> 1] ?? 0));
  }

  private async replicate(replica: Replica): Promise<void> {
    const { signal, system, changes } = this.context;
    replica.busy = true;
    // Yielding lets all the entries that are appended in this turn go in one call.
    await Promise.resolve();
    while (!signal.aborted && this.replicas.includes(replica) && replica.isBehind(this)) {
      const fault = await replica.catchUp(this);
      if (!fault) this.advanceCommit();
      else this.noteFault(fault);
      changes.notify();
      if (fault) await sleep(system.clock, RETRY_MS, signal);
    }
    replica.busy = false;
  }

  private noteFault(fault?: Fault): void {
    if (fault?.code === 'Fenced') this.context.fence();
    else if (fault && this.committed < this.next) this.activateAll();
  }

  private activateAll(): void {
    for (const replica of this.replicas) replica.active = true;
    this.send();
  }

  private advanceCommit(): void {
    const heldBy = (set: readonly Replica[]) =>
      at(
        set.map(({ next, lost }) => (lost ? 0 : next)).sort((a, b) => b - a),
        majorityOf(set) - 1,
      );
    const committed = this.sets.length > 0 ? Math.min(...this.sets.map(heldBy)) : 0;
    if (committed <= this.committed) return;
    assert(committed <= this.next, 'only entries that were appended are committed');
    this.committed = committed;
    this.cancelHedge?.();
    this.cancelHedge = undefined;
    // Only the quickest majority stays active, and the rest become standbys. During a change of members all stay
    // active.
    const [only, other] = this.sets;
    if (only && !other && !isJustAMajority(only, committed)) {
      const quickest = only
        .filter(({ next, lost }) => !lost && next >= committed)
        .sort((a, b) => Number(b.active) - Number(a.active) || a.slowestMs - b.slowestMs)
        .slice(0, majorityOf(only));
      for (const replica of only) replica.active = quickest.includes(replica);
    }
    this.send();
    this.context.changes.notify();
  }
}
