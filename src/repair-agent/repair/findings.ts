// What a scan of a node's disks has found, and the next batch of each kind of work.
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { stateOf, type LiveList } from '../../protocol/live-list.js';
import { setOf } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, unique } from '../../system/collections.js';
import type { DiskId } from '../../system/ids.js';
import { tolerating } from '../../system/system.js';
import type { BlockId } from '../blocks/block-home.js';
import type { BlockStore } from '../blocks/block-store.js';
import { MAX_FINDINGS, type DiskInventory } from './disk-inventory.js';
import type { SetSlot } from './stretches.js';

export interface Located extends BlockId {
  readonly store: BlockStore;
}

/** A block that should be on this disk, and is missing or damaged. */
export interface Gap extends Located {
  /** Whether a live list names the stripe. If not, the stripe is in flight. */
  readonly live: boolean;
  /** How many slots of its set are on the move or on a disk that is down. */
  readonly slotsAtRisk: number;
}

/** Tests for what cannot be dealt with now. */
export interface Obstacles {
  isBlocked(store: BlockStore, slot: SetSlot): boolean;
  isBackingOff(block: BlockId): boolean;
}

type SlotCount = SetSlot & { count: number };

export class Findings {
  /** The number of gaps in live stripes, for each slot that has any. */
  readonly missing: SlotCount[] = [];
  /** For each slot that is moving away: how many readable blocks of live stripes are still on its source disk. */
  readonly leaving: SlotCount[] = [];
  /** Some of the blocks of stripes that their live list no longer needs. */
  readonly dead: (Located & { list: LiveList | undefined })[] = [];
  /** The number of misplaced blocks by disk id. On a disk with no slots, journal members count too. */
  readonly misplacedCounts = new Map<DiskId, number>();
  /** Disks that could not be listed, or have not been yet. */
  readonly unlistable: BlockStore[] = [];
  /** Whether a disk that has left the pool still has blocks or journal members of the pool. */
  hasLeftovers = false;
  /** Whether the scan has left a part of some disk to the next. */
  isBehind = false;
  private readonly inventories: DiskInventory[] = [];

  constructor(
    readonly placement: Placement,
    private readonly slotsAtRisk: readonly number[],
    private readonly lists: LiveLists,
  ) {}

  add(inventory: DiskInventory, strays: number): void {
    const { store } = inventory;
    this.inventories.push(inventory);
    this.missing.push(...this.missingFrom(inventory));
    const isLeaving = ({ set, slot }: SetSlot) => this.placement.source(set, slot)?.id === store.disk.id;
    this.leaving.push(...inventory.leaving.slots().filter(isLeaving));
    this.misplacedCounts.set(store.disk.id, strays);
    for (const block of store.disk.health.isWritable ? inventory.dead.values() : []) {
      const list = this.lists.get(block.stripe.owner);
      if (stateOf(list, block.stripe) === 'dead') this.dead.push({ ...block, list, store });
      else inventory.noteChange(block);
    }
  }

  /**
   * A batch of gaps: those of live stripes first, and of these the most endangered. With `obstacles` it is a batch for
   * repair, and the next one goes on where this ends.
   */
  gaps(obstacles?: Obstacles): Gap[] {
    const kinds = [true, false].flatMap((live) => {
      const disks = this.inventories.map(({ store, missing, missingInFlight }) => ({
        store,
        marks: live ? missing : missingInFlight,
      }));
      const risks = disks.flatMap(({ marks }) => marks.slots().map(({ set }) => at(this.slotsAtRisk, set)));
      return unique(risks)
        .sort((a, b) => b - a)
        .map((slotsAtRisk) => ({ live, slotsAtRisk, disks }));
    });
    const how = { accepts: (block: BlockId) => !obstacles?.isBackingOff(block), advances: obstacles !== undefined };
    const gaps: Gap[] = [];
    for (const [index, { live, slotsAtRisk, disks }] of kinds.entries()) {
      // Stripes that are past repair must not keep all others waiting, so each kind leaves a little to the next.
      const share = obstacles && index < kinds.length - 1 ? 15 / 16 : 1;
      const end = gaps.length + Math.floor((MAX_FINDINGS - gaps.length) * share);
      const withWork = disks.filter(({ marks }) => marks.size > 0).sort((a, b) => a.marks.size - b.marks.size);
      for (const [place, { store, marks }] of withWork.entries()) {
        const isWanted = (slot: SetSlot) =>
          this.slotsAtRisk[slot.set] === slotsAtRisk && !obstacles?.isBlocked(store, slot);
        const most = Math.ceil((end - gaps.length) / (withWork.length - place));
        for (const block of marks.take(most, isWanted, how)) gaps.push({ ...block, store, live, slotsAtRisk });
      }
    }
    return gaps;
  }

  /** A batch of the blocks that the placement puts on another disk. */
  async misplaced(obstacles: Obstacles): Promise<Located[]> {
    const blocks: Located[] = [];
    for (const inventory of this.inventories) {
      const { store } = inventory;
      const accepts = (block: BlockId) =>
        !obstacles.isBlocked(store, { set: setOf(this.placement, block.stripe), slot: block.slot }) &&
        !obstacles.isBackingOff(block);
      const found = await store.disk
        .unlessStalled(inventory.someMisplaced(accepts))
        .catch(tolerating(store.system, 'listing misplaced blocks', 'Unreachable'));
      for (const { stripe, slot } of found ?? []) blocks.push({ stripe, slot, store });
    }
    return blocks;
  }

  /** A slot that has not been counted yet is taken to lack every block. */
  private missingFrom({ missing, uncountedSlots }: DiskInventory): SlotCount[] {
    if (uncountedSlots.length === 0) return missing.slots();
    const stripes = this.lists.stripesPerSet(this.placement);
    const assumed = uncountedSlots.map((each) => ({ ...each, count: at(stripes, each.set) }));
    const bySlot = new Map([...missing.slots(), ...assumed].map((each) => [`${each.set}/${each.slot}`, each]));
    return [...bySlot.values()].filter(({ count }) => count > 0);
  }
}
