// Scrubbing: reading every live block in the background, to find damage before a second failure makes it a loss. This
// file decides when a node scrubs and in what order, group-check.ts checks a local group, and correct-group.ts corrects
// a stripe whose blocks disagree.
//
// A pass goes as fast as its period needs (pace.ts), within its bandwidth limit, and resumes after a restart. It rewrites a block only when the rest of the stripe
// shows what the block must be.
//
// Maintenance calls `step` in a loop. Users ask for a pass through the ErasurePool.
import { scrubRequestOf, type Pool } from '../../crds/pool.js';
import { bytesOf, millisecondsOf } from '../../crds/units.js';
import type { ScrubPass } from '../../protocol/pool-methods.js';
import type { StripeId } from '../../protocol/stripe.js';
import { timestamp } from '../../system/clock.js';
import { must } from '../../system/collections.js';
import { Throttle } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { ScrubState } from '../pool-files.js';
import type { PoolShard } from '../pool-shard.js';
import { GroupChecker, isOwnStripe, type Tally } from './group-check.js';
import { bytesPerSecondFor, rateNeededBy, type Progress } from './pace.js';
import { Walk } from './walk.js';

const SAVE_MS = 60_000;
/** A step ends when it has this many of this node's stripes to check, or has looked at 256 times as many. */
const STEP_STRIPES = 16;

const nothingFound = (): Tally => ({ checkedBytes: 0, damagedBlocks: 0, inconsistentStripes: 0 });

/** A request that the pool's status already records is over: a node that missed it starts no full-speed pass for it. */
function isRequested(pool: Pool, last: ScrubState | undefined): boolean {
  const request = scrubRequestOf(pool);
  return request !== last?.request && request !== undefined && request !== pool.status?.scrub?.request;
}

export class Scrubber {
  /** What scrubs have found since this process started. */
  readonly totals = nothingFound();
  private readonly checker: GroupChecker;
  private walk?: Walk;
  /** Taken from the walk, and not checked yet. */
  private batch: StripeId[] = [];
  private savedAtMs = 0;
  /** How far the last scheduled pass of this process has come, or had when it ended. */
  private progress?: Omit<Progress, 'everyMs' | 'elapsedMs'>;

  /** A scheduled pass pauses while `isRepairing` returns true. A requested pass does not. */
  constructor(
    private readonly shard: PoolShard,
    private readonly isRepairing: () => boolean,
  ) {
    const throttle = new Throttle(shard.system.clock, () => this.bytesPerSecond(), shard.host.stopping);
    this.checker = new GroupChecker(shard, throttle);
  }

  /** Set while scheduled passes do not keep their period. */
  get neededBytesPerSecond(): number | undefined {
    const schedule = this.schedule();
    return schedule && rateNeededBy(schedule.progress, schedule.limit);
  }

  report(): ScrubPass | undefined {
    return this.shard.scrubState && { ...this.shard.scrubState };
  }

  /** Checks one batch of stripes. Returns the delay for its Loop: 0 if there may be more to do at once. */
  async step(): Promise<number | undefined> {
    const { shard } = this;
    const { pool } = shard;
    if (!pool || shard.stores().length === 0) return undefined;
    this.beginIfDue(pool);
    const state = shard.scrubState;
    if (state?.percent === undefined) return undefined;
    if (!state.requested && (millisecondsOf(pool.spec.scrub.every) === 0 || this.isRepairing())) return undefined;

    const walk = (this.walk ??= new Walk(shard.lists.all(), state.cursor));
    let last: StripeId | undefined = this.batch.at(-1);
    for (let seen = 0; this.batch.length < STEP_STRIPES && seen < 256 * STEP_STRIPES && (last = walk.next()); seen++)
      if (isOwnStripe(shard, last)) this.batch.push(last);
    const found = await this.checker.check(this.batch);
    this.batch = [];
    for (const tally of [state, this.totals])
      for (const key of ['checkedBytes', 'damagedBlocks', 'inconsistentStripes'] as const) tally[key] += found[key];
    [state.cursor, state.percent] = [last, last && walk.percent];
    const { totalStripes, leftStripes } = walk;
    if (!state.requested)
      this.progress = { checkedBytes: state.checkedBytes, doneStripes: totalStripes - leftStripes, leftStripes };
    if (!last) this.finish(state);
    if (!last || shard.system.clock.now() - this.savedAtMs > SAVE_MS) await this.save();
    return 0;
  }

  private bytesPerSecond(): number {
    const { pool, scrubState, repairBytesPerSecond } = this.shard;
    const schedule = this.schedule();
    if (!pool || !schedule || scrubState?.requested || isRequested(pool, scrubState)) return repairBytesPerSecond;
    return bytesPerSecondFor(schedule.progress, schedule.limit);
  }

  private schedule(): { progress: Progress; limit: number } | undefined {
    const { pool, scrubState: state, system } = this.shard;
    const everyMs = pool ? millisecondsOf(pool.spec.scrub.every) : 0;
    if (!pool || !state || everyMs === 0) return undefined;
    const isUnderWay = state.percent !== undefined && !state.requested;
    const elapsedMs = isUnderWay ? Math.max(0, system.clock.date().getTime() - Date.parse(state.started)) : 0;
    const progress = { everyMs, elapsedMs, checkedBytes: 0, doneStripes: 0, leftStripes: 0, ...this.progress };
    return { progress, limit: bytesOf(pool.spec.scrub.bandwidthPerNode) };
  }

  private beginIfDue(pool: Pool): void {
    const { shard } = this;
    const { clock } = shard.system;
    const last = shard.scrubState;
    const request = scrubRequestOf(pool);
    const requested = isRequested(pool, last);
    if (last && !requested) last.request = request;
    const everyMs = millisecondsOf(pool.spec.scrub.every);
    const isOld =
      !last || (last.percent === undefined && Math.abs(clock.date().getTime() - Date.parse(last.started)) >= everyMs);
    if (!requested && !(isOld && everyMs > 0)) return;
    shard.scrubState = {
      request,
      requested,
      started: timestamp(clock),
      finished: last?.finished,
      percent: 0,
      ...nothingFound(),
    };
    [this.walk, this.batch, this.savedAtMs] = [undefined, [], clock.now()];
    shard.recheckDisks();
  }

  private finish(state: ScrubState): void {
    const { system } = this.shard;
    const { checkedBytes, damagedBlocks, inconsistentStripes } = state;
    state.finished = timestamp(system.clock);
    this.walk = undefined;
    if (checkedBytes + damagedBlocks > 0)
      system.log.info({ checkedBytes, damagedBlocks, inconsistentStripes }, 'a scrub has finished');
  }

  private async save(): Promise<void> {
    const { shard } = this;
    this.savedAtMs = shard.system.clock.now();
    await shard
      .saveOnAny((files) => files.saveScrub(must(shard.scrubState)))
      .catch(tolerating(shard.system, "storing a scrub's progress", 'Unreachable', 'WrongDisk'));
  }
}
