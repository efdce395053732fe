// Compares what a node's disks hold with what the live lists and the placement say they should, and chooses what to do
// next. disk-inventory.ts keeps the differences of one disk.
import { join } from 'node:path';
import type { Placement } from '../../scheduler/placement.js';
import { groupBy, unique } from '../../system/collections.js';
import { syncTree } from '../../system/durable.js';
import { faultOf } from '../../system/fault.js';
import type { DatasetId, DiskId } from '../../system/ids.js';
import { KeyedLock, Semaphore } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { BlockId } from '../blocks/block-home.js';
import type { BlockStore } from '../blocks/block-store.js';
import type { Journals } from '../journal/journals.js';
import type { PoolShard } from '../pool-shard.js';
import { DiskInventory } from './disk-inventory.js';
import { Findings } from './findings.js';
import type { Expectation } from './stale-stripes.js';
import { DiskSlots } from './stretches.js';

interface Tracked {
  readonly inventory: DiskInventory;
  placement: Placement;
  rescanRequests: number;
  /** How often the disk's containers had been opened. */
  openings?: number;
}

interface Scan {
  readonly findings: Findings;
  readonly expected: ReadonlyMap<DatasetId, Expectation>;
  readonly fresh: boolean;
}

export class Inventory {
  private readonly tracked = new WeakMap<BlockStore, Tracked>();
  private readonly emptyAtPlacementEpoch = new WeakMap<BlockStore, number>();
  private readonly oneAtATime = new Semaphore(1);
  /** By disk id. The scan of a disk that stalls goes on after it has been given up. */
  private readonly disks = new KeyedLock();

  constructor(private readonly shard: PoolShard) {}

  /** A `fresh` scan also looks for files that were removed behind the agent's back. */
  scan(fresh: boolean): Promise<Findings> {
    return this.oneAtATime.run(async () => {
      const { placement } = this.shard.view;
      const findings = new Findings(placement, this.slotsAtRiskBySet(placement), this.shard.lists);
      const scan = { findings, expected: this.expectations(), fresh };
      for (const store of this.shard.stores()) {
        const scanned = await store.disk.unlessStalled(this.scanDisk(scan, store)).catch((error: unknown) => {
          store.system.log.warn({ error: faultOf(error).message }, 'a disk cannot be listed');
        });
        if (scanned) findings.add(scanned.inventory, scanned.strays);
        if (!scanned?.inventory.isKnown) findings.unlistable.push(store);
      }
      for (const { blocks, journals } of this.shard.departedDisks()) {
        const inventory = await blocks.disk
          .unlessStalled(this.scanDepartedDisk(scan, blocks, journals))
          .catch(tolerating(blocks.system, 'scanning a disk that has left the pool', 'Unreachable'));
        if (inventory) findings.add(inventory, inventory.misplacedCount);
        findings.hasLeftovers ||= inventory !== undefined;
      }
      return findings;
    });
  }

  /** Has the next scan look at these blocks again. */
  recheck(blocks: readonly (BlockId & { store: BlockStore })[]): void {
    for (const block of blocks) this.tracked.get(block.store)?.inventory.noteChange(block);
  }

  private slotsAtRiskBySet(placement: Placement): number[] {
    const down = new Set<DiskId>(this.shard.pool?.status?.down?.map(({ disk }) => disk));
    if (down.size === 0 && placement.moves.length === 0) return placement.sets.map(() => 0);
    return placement.sets.map(
      (disks, set) => disks.filter(({ id }, slot) => down.has(id) || placement.source(set, slot)).length,
    );
  }

  private expectations(): Map<DatasetId, Expectation> {
    const { lists, inFlightStripes } = this.shard;
    const lasts = groupBy(inFlightStripes.all(), ({ owner }) => owner);
    const listed = lists.all().map(({ owner }) => owner);
    return new Map(
      unique([...listed, ...lasts.keys()]).map((id) => [
        id,
        { list: lists.get(id), inFlight: lasts.get(id)?.map((last) => inFlightStripes.rangeTo(last)) ?? [] },
      ]),
    );
  }

  private async scanDisk(scan: Scan, store: BlockStore): Promise<{ inventory: DiskInventory; strays: number }> {
    store.disk.expectAnswering();
    const members = await this.shard.journals(store.disk.id).sweep();
    const inventory = await this.refresh(scan, store);
    const { misplacedCount, slots, isSure } = inventory;
    // A move must not end while a part of its source has not been looked at.
    if (slots.own.all.length > 0) return { inventory, strays: misplacedCount || Number(!isSure) };
    // A disk that has lost all its slots must stay until the journals have left it too.
    const strays = members + misplacedCount || Number(!isSure || !(await this.isEmptyForGood(scan, inventory)));
    return { inventory, strays };
  }

  /**
   * Returns the inventory of a disk that has something left. Nothing is written to a disk that has left the pool, so
   * once empty it is not scanned again in that placement epoch.
   */
  private async scanDepartedDisk(scan: Scan, store: BlockStore, journals: Journals) {
    const { epoch } = scan.findings.placement;
    if (!store.disk.health.isWritable || this.emptyAtPlacementEpoch.get(store) === epoch) return undefined;
    const members = await journals.sweep();
    const inventory = await this.refresh(scan, store);
    if (members + inventory.misplacedCount > 0 || inventory.hasDead || !inventory.isSure) return inventory;
    this.emptyAtPlacementEpoch.set(store, epoch);
    return undefined;
  }

  private refresh({ findings, expected, fresh }: Scan, store: BlockStore) {
    return this.disks.run(store.disk.id, async () => {
      await store.disk.containers?.checkFiles(fresh);
      const tracked = this.track(store, findings.placement);
      const { inventory } = tracked;
      if (tracked.rescanRequests !== this.shard.rescanRequests || isCensusDue(inventory, fresh)) inventory.recount();
      tracked.rescanRequests = this.shard.rescanRequests;
      const openings = store.disk.containers?.openings ?? 1;
      if (tracked.openings !== openings) inventory.distrust();
      tracked.openings = openings;
      await inventory.refresh(expected, (id) => this.shard.lists.get(id));
      findings.isBehind ||= !inventory.isSure;
      return inventory;
    });
  }

  private track(store: BlockStore, placement: Placement): Tracked {
    const known = this.tracked.get(store);
    if (known?.placement === placement) return known;
    const slots = new DiskSlots(placement, store.disk.id);
    if (known?.inventory.slots.covers(slots)) return Object.assign(known, { placement });
    const inventory = new DiskInventory(store, slots, (stripe) => this.shard.inFlightStripes.noteLocal(stripe));
    if (known?.placement.sets.length === placement.sets.length) inventory.inherit(known.inventory);
    store.onChange = (block) => inventory.noteChange(block);
    const tracked = { inventory, placement, rescanRequests: this.shard.rescanRequests, openings: known?.openings };
    this.tracked.set(store, tracked);
    return tracked;
  }

  /**
   * A disk counts as empty only once its removals are synced. After it leaves the pool, it may have no agent to remove
   * blocks that a power cut brings back.
   */
  private async isEmptyForGood({ findings }: Scan, { store, hasDead }: DiskInventory): Promise<boolean> {
    const { disk } = store;
    if (!disk.health.isWritable) return true;
    const sync = async () => {
      await store.syncRemovals();
      await syncTree(disk.files, join(disk.poolPath(findings.placement.poolId), 'journals'), 1);
      return true;
    };
    return !hasDead && !!(await sync().catch(tolerating(store.system, 'syncing an emptied disk', 'Unreachable')));
  }
}

/**
 * A block's file can vanish unnoticed, so a disk of format 1 is listed again and again: at rest every 50 ms for each
 * bucket, and for a fresh scan every 5 ms for each beyond 200.
 */
function isCensusDue({ store, lastCensus: census, isCounting }: DiskInventory, fresh: boolean): boolean {
  const trustMs = fresh ? 5 * (census.buckets - 200) : Math.max(10_000, 50 * census.buckets);
  return store.mayHaveFiles && !isCounting && store.system.clock.now() - census.atMs >= trustMs;
}
