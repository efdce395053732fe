// The background work on one pool: gossip, deleting, repair, finishing moves, and scrubbing.
import type { PlacementSpec } from '../crds/placement.js';
import { isPaused } from '../crds/pool.js';
import type { Survey } from '../protocol/pool-methods.js';
import { setOf, stripeKey, type StripeId } from '../protocol/stripe.js';
import type { Placement } from '../scheduler/placement.js';
import { at, groupBy, Lru, sum, unique } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import { Loop } from '../system/loop.js';
import { tolerating } from '../system/system.js';
import type { BlockStore } from './blocks/block-store.js';
import { gossip, gossipWith } from './gossip.js';
import { PoolShard, type ShardHost } from './pool-shard.js';
import { MAX_FINDINGS } from './repair/disk-inventory.js';
import type { Findings, Gap, Located, Obstacles } from './repair/findings.js';
import { Inventory } from './repair/inventory.js';
import { clearMisplacedBlocks } from './repair/misplaced-blocks.js';
import { Repairer } from './repair/repairer.js';
import { Scrubber } from './scrub/scrubber.js';

const GOSSIP_MS = 3000;
const PASS_MS = 5000;
const SCRUB_MS = 1000;

/** A batch of repairs is cut off after this long, so that newly endangered stripes and deletions get their turn. */
const BATCH_MS = 30_000;

/**
 * After this many failures a gap is reported as stuck: a race with a write or a new placement no longer explains it.
 */
const STUCK_AFTER_FAILURES = 4;

export class Maintenance {
  readonly shard: PoolShard;
  readonly repairer: Repairer;
  readonly scrubber: Scrubber;
  missingBlocks = 0;
  /** Whether the pool has been deleted, and this node has nothing of it left to keep or to remove. */
  canRetire = false;
  private readonly inventory: Inventory;
  private readonly loops: Loop[];
  /** By stripe key: stripes whose repair or move has failed, and when to try again. */
  private readonly backoffs = new Lru<string, { untilMs: number; failures: number }>(65_536);
  /** When the current rebuild began, and the shard's count of rebuilt blocks at that time. */
  private rebuilding?: { sinceMs: number; blocksBefore: number };
  private isRepairing = false;
  private hasLeftovers = false;
  private announcedPlacementEpoch = 0;
  private settledEpoch = 0;

  /**
   * `isWanted` is false once the pool's placement has been deleted. From then on, dead blocks are still removed, but
   * nothing is repaired or moved.
   */
  constructor(host: ShardHost, spec: PlacementSpec, isWanted: () => boolean) {
    // PoolShard throws on an unsafe placement, so it is made before any loop starts.
    this.shard = new PoolShard(host, spec, () => upkeep.wake());
    const { system } = this.shard;
    const upkeep = new Loop(system, 'upkeep', PASS_MS, (stopping) => (isWanted() ? this.pass(stopping) : this.sweep()));
    this.inventory = new Inventory(this.shard);
    this.repairer = new Repairer(this.shard);
    this.scrubber = new Scrubber(this.shard, () => this.isRepairing);
    this.loops = [
      upkeep,
      new Loop(system, 'gossip', GOSSIP_MS, async () => isWanted() && gossip(this.shard, this.hasLeftovers)),
      new Loop(system, 'the scrub', SCRUB_MS, () => this.scrubber.step()),
    ];
  }

  async survey(fresh: boolean): Promise<Survey> {
    const { digest } = this.shard.lists;
    // The scrub's report is taken before the scan, so that the scan shows all the damage that a finished scrub found.
    const scrub = this.scrubber.report();
    // Taken before the scan as well as after it: a list that arrives meanwhile makes stripes live that the scan may not
    // have looked for.
    const inFlight = this.shard.inFlightStripes.ranges();
    const findings = await this.inventory.scan(fresh);
    const isBlocked = await this.blockedPredicate();
    const failuresOf = ({ stripe }: Located) => this.backoffs.get(stripeKey(stripe))?.failures ?? 0;
    const gaps = findings.gaps();
    const live = gaps.filter((gap) => gap.live);
    const slotOf = ({ stripe, slot }: Gap) => ({ set: setOf(findings.placement, stripe), slot });
    const stuck = live.filter(
      (gap) => isBlocked(gap.store, slotOf(gap)) || failuresOf(gap) >= STUCK_AFTER_FAILURES,
    ).length;
    const left = sum(findings.missing.map(({ count }) => count));
    // This scan may be the first to find a gap, so repair is woken.
    if (fresh && findings.missing.length > 0) at(this.loops, 0).wake();
    const readable = this.shard.stores().filter((store) => !findings.unlistable.includes(store));
    const describe = async ({ disk, mayHaveFiles }: BlockStore) => ({
      id: disk.id,
      format: mayHaveFiles ? 1 : 2,
      ...(await disk.space(this.shard.blockBytes)),
      strays: findings.misplacedCounts.get(disk.id) ?? 0,
      writable: disk.health.isWritable,
      latencyMs: disk.latencyMs,
      copies: await disk.unlessStalled(this.shard.journals(disk.id).copies()),
    });
    const disks = await Promise.all(
      readable.map((store) =>
        describe(store).catch(tolerating(store.system, 'surveying a disk', 'Unreachable', 'WrongDisk')),
      ),
    );
    return {
      digest,
      disks: disks.filter((disk) => disk !== undefined),
      inFlight: [...inFlight, ...this.shard.inFlightStripes.ranges()],
      missing: findings.missing,
      leaving: findings.leaving,
      gaps: live.map(({ stripe, slot }) => ({ stripe, slot })),
      settledEpoch: this.settledEpoch,
      untried: gaps.filter((gap) => !gap.live && failuresOf(gap) === 0).length,
      repair: this.shard.totals,
      // The scan lists a limited number of gaps. If all the listed ones are stuck, the rest are taken to be stuck too.
      rebuild: this.progress(left, stuck === live.length ? left : stuck),
      scrub,
      scrubNeeds: this.scrubber.neededBytesPerSecond,
    };
  }

  gossipSoon(): void {
    at(this.loops, 1).wake();
  }

  async stop(): Promise<void> {
    const stopped = this.loops.map((loop) => loop.stop());
    this.shard.close();
    await Promise.all(stopped);
  }

  private async pass(stopping: AbortSignal): Promise<number> {
    const { shard } = this;
    const { clock, log } = shard.system;
    this.canRetire = false;
    shard.keepRoomForVolumes();
    await shard
      .saveCopies()
      .catch(tolerating(shard.system, 'storing the placement and live lists', 'Unreachable', 'WrongDisk'));
    await this.announcePlacement(shard.view.placement);
    const isBlocked = await this.blockedPredicate();
    const obstacles: Obstacles = {
      isBlocked,
      isBackingOff: ({ stripe }) => (this.backoffs.get(stripeKey(stripe))?.untilMs ?? 0) > clock.now(),
    };
    const findings = await this.scanForRepair(stopping);
    const { placement, dead } = findings;
    const gaps = findings.gaps(obstacles);
    this.noteFindings(findings, gaps);
    await this.sweep(findings);

    const endMs = clock.now() + BATCH_MS;
    const paused = isPaused(shard.pool);
    const shouldContinue = () =>
      !stopping.aborted && placement === shard.view.placement && paused === isPaused(shard.pool) && clock.now() < endMs;
    const failures = gaps.length > 0 ? await this.repairer.fill(placement, gaps, shouldContinue) : undefined;
    this.inventory.recheck(gaps);
    const lost = gaps.find(({ live, stripe }) => live && failures?.has(stripe));
    if (lost)
      log.warn(
        { stripes: failures?.size, error: failures?.get(lost.stripe)?.message },
        'some stripes cannot be repaired yet',
      );
    for (const stripe of failures?.keys() ?? []) this.backOff(stripe);
    const misplaced = await findings.misplaced(obstacles);
    for (const stripe of await clearMisplacedBlocks(shard, placement, misplaced)) this.backOff(stripe);
    const isBacklogged =
      findings.isBehind || Math.max(dead.length, gaps.length - (failures?.size ?? 0)) >= MAX_FINDINGS / 2;
    if (isBacklogged) return 25;
    return dead.length + gaps.length + misplaced.length > 0 ? 250 : PASS_MS;
  }

  /** The census of a large disk takes many scans. It gets as much time as a batch of repairs does. */
  private async scanForRepair(stopping: AbortSignal): Promise<Findings> {
    const { clock } = this.shard.system;
    for (const endMs = clock.now() + BATCH_MS; ;) {
      const findings = await this.inventory.scan(false);
      if (!findings.isBehind || stopping.aborted || clock.now() >= endMs) return findings;
    }
  }

  /**
   * Returns a test for blocks that must be left alone for now: their disk cannot be changed, or their move is paused.
   */
  private async blockedPredicate(): Promise<Obstacles['isBlocked']> {
    const { shard } = this;
    const { placement } = shard.view;
    const paused = isPaused(shard.pool);
    const stores = shard.stores();
    const takesRepairs = await Promise.all(stores.map(({ disk }) => disk.takesRepairs()));
    return (store, { set, slot }) => {
      if (paused && placement.source(set, slot)) return true;
      const isGap = placement.diskAt(set, slot).id === store.disk.id;
      return isGap ? !takesRepairs[stores.indexOf(store)] : !store.disk.health.isWritable;
    };
  }

  private progress(leftBlocks: number, stuckBlocks: number): Survey['rebuild'] {
    const { rebuilding, shard } = this;
    const doneBlocks = rebuilding && leftBlocks > 0 ? shard.rebuiltBlocks - rebuilding.blocksBefore : 0;
    // Only a block's header has its length, so those that are left are taken to be like those that are done.
    const bytesEach =
      shard.rebuiltBlocks > 0 ? shard.counters.rebuiltBytes / shard.rebuiltBlocks : (shard.blockBytes ?? 0);
    const counts = { doneBlocks, stuckBlocks, leftBytes: Math.round(leftBlocks * bytesEach) };
    if (!rebuilding || doneBlocks === 0 || leftBlocks === stuckBlocks) return counts;
    const msEach = (shard.system.clock.now() - rebuilding.sinceMs) / doneBlocks;
    return { ...counts, secondsLeft: Math.ceil(((leftBlocks - stuckBlocks) * msEach) / 1000) };
  }

  /** Removes dead blocks. Without `findings` the pool has been deleted, and the sweep makes its own scan. */
  private async sweep(findings?: Findings): Promise<void> {
    const { dead, unlistable, isBehind } = findings ?? (await this.inventory.scan(false));
    this.canRetire = !findings && dead.length + unlistable.length === 0 && !isBehind && !this.shard.holdsData;
    const remove = (block: Findings['dead'][number]) =>
      this.shard
        .removeDead(block.store, block, block.list)
        .catch(tolerating(block.store.system, 'removing a dead block', 'Unreachable'));
    const removeFrom = ({ disk, removalsAtOnce }: BlockStore, blocks: Findings['dead']) =>
      disk.unlessStalled(mapLimited(blocks, removalsAtOnce, remove));
    const byStore = [...groupBy(dead, ({ store }) => store)];
    await Promise.all(byStore.map(([store, blocks]) => removeFrom(store, blocks).catch(ignoring('Unreachable'))));
  }

  private noteFindings(
    { placement, missing: lacking, unlistable, hasLeftovers, isBehind }: Findings,
    gaps: readonly Gap[],
  ): void {
    this.hasLeftovers = hasLeftovers;
    this.missingBlocks = sum(lacking.map(({ count }) => count));
    this.isRepairing = gaps.some(({ live, stripe }) => live && !this.backoffs.get(stripeKey(stripe)));
    // Time in which nothing could be repaired is left out of the estimate of the time remaining.
    if (!this.isRepairing) this.rebuilding = undefined;
    else this.rebuilding ??= { sinceMs: this.shard.system.clock.now(), blocksBefore: this.shard.rebuiltBlocks };
    const arrived =
      unlistable.length === 0 && !isBehind && lacking.every(({ set, slot }) => !placement.source(set, slot));
    if (arrived && this.announcedPlacementEpoch === placement.epoch) this.settledEpoch = placement.epoch;
  }

  /**
   * Gossips with the nodes of each set that has a slot moving to this node. Before the move can finish, they must
   * refuse writes under older placement epochs, and this node must have their live lists.
   */
  private async announcePlacement(placement: Placement): Promise<void> {
    if (this.announcedPlacementEpoch === placement.epoch) return;
    this.backoffs.clear();
    const { node } = this.shard.host;
    const arriving = placement.moves.filter(({ set, slot }) => placement.diskAt(set, slot).node === node);
    const others = unique(
      arriving.flatMap(({ set, from }) => [from, ...at(placement.sets, set)].map((disk) => disk.node)),
    );
    const answered = await mapLimited(others, 64, async (other) => other !== node && gossipWith(this.shard, other));
    if (arriving.length === 0 || answered.includes(true)) this.announcedPlacementEpoch = placement.epoch;
  }

  private backOff(stripe: StripeId): void {
    const key = stripeKey(stripe);
    const failures = (this.backoffs.get(key)?.failures ?? 0) + 1;
    this.backoffs.set(key, {
      failures,
      untilMs: this.shard.system.clock.now() + Math.min(20_000, 200 * 2 ** failures),
    });
  }
}
