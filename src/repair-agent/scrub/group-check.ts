// Checks that the local groups of stripes XOR to zero. For each stripe one node of the group, the leader, reads the
// whole group, so a pass reads each block once.
import { BlockRequests, type Span } from '../../pool/stripes/block-requests.js';
import { locate, findMissingBlocks } from '../../pool/stripes/locate.js';
import type { Losses } from '../../pool/stripes/losses.js';
import { rebuild } from '../../pool/stripes/rebuild.js';
import { stateOf } from '../../protocol/live-list.js';
import { setOf, stripeKey, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { at } from '../../system/collections.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import { mapLimited, Semaphore, type Throttle } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import { tolerating } from '../../system/system.js';
import type { PoolShard } from '../pool-shard.js';
import { BLOCK_UNREAD, correct } from './correct-group.js';

export interface Tally {
  checkedBytes: number;
  damagedBlocks: number;
  inconsistentStripes: number;
}

interface Job {
  readonly stripe: StripeId;
  readonly slots: readonly number[];
  /** The slot whose node checks the group. It rotates from stripe to stripe. */
  readonly leader: number;
}

export function isOwnStripe({ view: { placement }, host }: PoolShard, stripe: StripeId): boolean {
  return at(placement.sets, setOf(placement, stripe)).some(({ node }) => node === host.node);
}

class DamageRecordingRequests extends BlockRequests {
  readonly damaged: number[] = [];

  override read(stripe: StripeId, slot: number, span: Span): Promise<Buffer> {
    return super.read(stripe, slot, span).catch((error: unknown) => {
      if (isFault(error, 'Damaged')) this.damaged.push(slot);
      throw error;
    });
  }
}

export class GroupChecker {
  private readonly blocks: BlockRequests;
  /** A correction holds a whole stripe in memory. */
  private readonly corrections = new Semaphore(1);

  constructor(
    private readonly shard: PoolShard,
    private readonly throttle: Throttle,
  ) {
    this.blocks = new BlockRequests(shard.agents, 'patient');
  }

  /** An agent that finds its own block damaged rebuilds it, so reading a block is all it takes to have it repaired. */
  async check(stripes: readonly StripeId[]): Promise<Tally> {
    const { agents, host, system, view } = this.shard;
    const { placement } = view;
    const diskOf = (stripe: StripeId, slot: number) => placement.diskAt(setOf(placement, stripe), slot);
    const isMine = (stripe: StripeId, slot: number) => diskOf(stripe, slot).node === host.node;
    const jobs = stripes
      .filter((stripe) => this.isLive(stripe))
      .flatMap((stripe) =>
        placement.code.groups
          .filter((slots) => slots.some((slot) => isMine(stripe, slot)))
          .map((slots): Job => ({
            stripe,
            slots,
            leader: at(slots, (stripe.seq + setOf(placement, { ...stripe, seq: 0 })) % slots.length),
          })),
      );
    const [led, followed] = [
      jobs.filter(({ stripe, leader }) => isMine(stripe, leader)),
      jobs.filter(({ stripe, leader }) => !isMine(stripe, leader)),
    ];
    const leaders = await locate(
      agents,
      followed.map(({ stripe, leader: slot }) => ({ stripe, slot, disk: diskOf(stripe, slot) })),
    );
    const sightings = await findMissingBlocks(agents, placement, led);

    const tally: Tally = { checkedBytes: 0, damagedBlocks: 0, inconsistentStripes: 0 };
    await mapLimited([...led.entries()], 2, async ([index, job]) => {
      const { losses, empty } = at(sightings, index);
      const reader = new DamageRecordingRequests(agents, 'patient', { yields: true });
      const unchecked = tolerating(system, 'scrubbing a group', ...BLOCK_UNREAD);
      if (losses.size === 0 && (await this.checkXor(placement, job, reader, tally).catch(unchecked))) return;
      await this.checkEach(placement, job, tally, [...empty, ...reader.damaged]);
    });
    for (const job of followed.filter((_, index) => leaders[index] === undefined))
      await this.checkEach(placement, { ...job, slots: job.slots.filter((slot) => isMine(job.stripe, slot)) }, tally);
    if (host.stopping.aborted) throw new Fault('Stopped', 'the agent is stopping');
    if (placement !== view.placement) throw new Fault('Conflict', 'the placement changed');
    return tally;
  }

  private isLive(stripe: StripeId): boolean {
    return stateOf(this.shard.lists.get(stripe.owner), stripe) === 'live';
  }

  /** Returns false, or throws, if a block could not be read. */
  private async checkXor(
    placement: Placement,
    { stripe, slots, leader }: Job,
    blocks: BlockRequests,
    tally: Tally,
  ): Promise<boolean> {
    const { shard } = this;
    const { blockBytes } = await blocks.describe(stripe, leader);
    await this.throttle.take(slots.length * blockBytes);
    const span = { offset: 0, length: blockBytes };
    const own = await blocks.read(stripe, leader, span);
    const losses: Losses = new Map([[leader, 'it is being checked']]);
    const nearby = placement.slotsWhere(setOf(placement, stripe), ({ zone }) => zone === shard.zoneOf(shard.host.node));
    const others = at(await rebuild(blocks, { stripe, span, wanted: [leader], losses, nearby }), 0);
    const agrees = others.equals(own);
    free(own, others);
    if (losses.size > 1) return false;
    tally.checkedBytes += slots.length * blockBytes;
    if (agrees) return true;

    const outcome = await this.corrections.run(() => correct(shard, placement, stripe, slots)).catch(faultOf);
    if (!this.isLive(stripe)) return true;
    const { log } = shard.system;
    if (outcome instanceof Fault) {
      tally.inconsistentStripes++;
      log.warn(
        { stripe: stripeKey(stripe), error: outcome.message },
        'a stripe breaks its code, and cannot be corrected',
      );
    } else if (outcome.length > 0) {
      tally.damagedBlocks += outcome.length;
      log.warn({ stripe: stripeKey(stripe), slots: outcome }, 'a stripe broke its code, and has been corrected');
    }
    return true;
  }

  /**
   * Has each agent verify its own block, for a group whose XOR cannot be checked. `knownBadSlots` count as damaged even
   * if they have been repaired since.
   */
  private async checkEach(
    placement: Placement,
    { stripe, slots }: Job,
    tally: Tally,
    knownBadSlots: readonly number[] = [],
  ): Promise<void> {
    const set = setOf(placement, stripe);
    const unread = tolerating(this.shard.system, "reading a block's header for a scrub", ...BLOCK_UNREAD);
    let blockBytes: number | undefined;
    for (const slot of slots) blockBytes ??= (await this.blocks.describe(stripe, slot).catch(unread))?.blockBytes;
    await this.throttle.take(slots.length * (blockBytes ?? 0));
    const held = await locate(
      this.shard.agents,
      slots.map((slot) => ({ stripe, slot, disk: placement.diskAt(set, slot) })),
      true,
    );
    tally.checkedBytes += held.filter(Boolean).length * (blockBytes ?? 0);
    if (this.isLive(stripe))
      tally.damagedBlocks += slots.filter(
        (slot, index) => (held[index] === false || knownBadSlots.includes(slot)) && !placement.source(set, slot),
      ).length;
  }
}
