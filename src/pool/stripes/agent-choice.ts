// How a read picks its agent: which disks are asked for a block, which agent takes a zone's sums, and which slots
// are not asked at all because their disks are slow or down.
//
// Each block has one disk, so the only way round a disk is to rebuild its block from others. Which blocks a rebuild
// reads follows from the code (codec/repair-plan.ts). How long a read waits before it also rebuilds is in hedging.ts.
import { setOf, type StripeId } from '../../protocol/stripe.js';
import type { Disk, Placement } from '../../scheduler/placement.js';
import { at, unique } from '../../system/collections.js';
import type { DiskId } from '../../system/ids.js';
import type { Agents } from '../agents.js';
import { LateDisks } from './late-disks.js';
import type { Losses } from './losses.js';

/**
 * The disks to ask for a block, in order. A moving slot's block may still be on its source. The new disk is then
 * asked again, because the block may have moved between the first two tries.
 */
export function disksToAsk(placement: Placement, set: number, slot: number): Disk[] {
  const disk = placement.diskAt(set, slot);
  const source = placement.source(set, slot);
  return source ? [disk, source, disk] : [disk];
}

/** Of one zone's slots, the slot whose agent sums them. It varies with the stripe, which spreads the work. */
export const slotThatSums = (stripe: StripeId, slots: readonly number[]): number =>
  at(slots, stripe.seq % slots.length);

/** A disk that lacked one block is taken to lack others for this long, as while it is being rebuilt. */
const LACKING_MS = 2000;
const RETRY_MS = 2000;

/** The slots that one reader goes round. It remembers the disks that have been late to answer that reader. */
export class AvoidedSlots {
  private readonly lateDisks: LateDisks;
  private readonly retriedAtMs = new Map<string, number>();
  private readonly lackedAtMs = new Map<DiskId, number>();

  constructor(private readonly agents: Agents) {
    this.lateDisks = new LateDisks(agents.clock);
  }

  isLate(disk: DiskId): boolean {
    return this.lateDisks.has(disk);
  }

  /** True once in a while for a node that seems down, since only a call to it finds that it is back. */
  takeRetry(node: string): boolean {
    const nowMs = this.agents.clock.now();
    if (!this.agents.seemsDown(node) || nowMs - (this.retriedAtMs.get(node) ?? -Infinity) < RETRY_MS) return false;
    this.retriedAtMs.set(node, nowMs);
    return true;
  }

  noteLacking(disk: DiskId): void {
    this.lackedAtMs.set(disk, this.agents.clock.now());
  }

  mayLack(disk: DiskId): boolean {
    const atMs = this.lackedAtMs.get(disk);
    return atMs !== undefined && (this.agents.clock.now() - atMs < LACKING_MS || !this.lackedAtMs.delete(disk));
  }

  /** A read of the slot is overdue. `ended` must resolve when the read is answered or has failed. */
  noteLate(stripe: StripeId, slot: number, startMs: number, bytes: number, ended: Promise<unknown>): void {
    const { placement } = this.agents.view;
    this.lateDisks.note(placement.diskAt(setOf(placement, stripe), slot).id, startMs, bytes, ended);
  }

  /**
   * The slots to rebuild without asking their disks, at no cost to the budget of hedges. There are none if the late
   * disks span more than two nodes and more than one zone: then the whole pool is busy, and rebuilding would add load.
   */
  slow(stripe: StripeId): number[] {
    const { placement } = this.agents.view;
    const disks = this.lateDisks.all().flatMap((id) => placement.disk(id) ?? []);
    if (disks.length === 0) return [];
    if (unique(disks.map(({ node }) => node)).length > 2 && unique(disks.map(({ zone }) => zone)).length > 1) return [];
    const slots = placement.slotsWhere(setOf(placement, stripe), (disk) => disks.includes(disk));
    return placement.code.canRecover([...slots, ...this.down(stripe)]) ? slots : [];
  }

  /** The slow slots and those on nodes that seem to be down, for a rebuild to plan without. */
  asLosses(stripe: StripeId): Losses {
    return new Map([
      ...this.slow(stripe).map((slot) => [slot, 'it is slow'] as const),
      ...this.down(stripe).map((slot) => [slot, 'it seems to be down'] as const),
    ]);
  }

  private down(stripe: StripeId): number[] {
    const { placement } = this.agents.view;
    return placement.slotsWhere(setOf(placement, stripe), ({ node }) => this.agents.seemsDown(node));
  }
}
