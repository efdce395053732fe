// Repair: making a node's disks hold what the placement and the live lists say. inventory.ts finds the differences,
// this file fills the gaps (missing blocks), and misplaced-blocks.ts clears blocks that belong on another disk.
//
// A gap is filled by copying a moving block, by XOR within its local group, or by one decode for the whole zone. The
// most endangered stripes go first, within the pool's bandwidth limit, and each block is checked against its stripe's
// digests before it is stored.
//
// Maintenance drives all of this. Other agents of the zone call `rebuildForZone` through the REBUILD method.
import { findMissingBlocks, type MissingBlocks } from '../../pool/stripes/locate.js';
import { rebuild } from '../../pool/stripes/rebuild.js';
import { REBUILD, WRITE } from '../../protocol/pool-methods.js';
import { setOf, stripeKey, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, groupBy, range, unique } from '../../system/collections.js';
import { AGENT_AWAY, Fault, faultOf } from '../../system/fault.js';
import type { DiskId } from '../../system/ids.js';
import { KeyedLock, mapLimited, Semaphore } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import { tolerating } from '../../system/system.js';
import type { BlockId } from '../blocks/block-home.js';
import type { PoolShard } from '../pool-shard.js';
import type { Gap } from './findings.js';
import { StripePace } from './stripe-pace.js';

const STRIPES_AT_ONCE = 4;
/** Added to a live stripe's rank. It exceeds any count of losses, so live stripes go before in-flight ones. */
const LIVE_RANK = 1000;

interface Content {
  readonly digests: readonly number[];
  readonly data: Buffer;
}

export class Repairer {
  private readonly stripes = new KeyedLock();
  /** Bounds the zone-wide decodes, including those that other agents ask for. */
  private readonly decodes = new Semaphore(STRIPES_AT_ONCE);
  private readonly pace: StripePace;

  constructor(private readonly shard: PoolShard) {
    this.pace = new StripePace(shard.system.clock, shard.host.stopping);
  }

  /** Fills the gaps, stopping early once `shouldContinue` returns false. Returns the stripes that failed. */
  async fill(placement: Placement, gaps: readonly Gap[], shouldContinue: () => boolean): Promise<Map<StripeId, Fault>> {
    const jobs = [...groupBy(gaps, ({ stripe }) => stripeKey(stripe)).values()];
    // Only the block's own group is asked at first, which keeps the usual repair inside its zone.
    const { locals, n } = placement.code;
    const groupsOf = (own: Gap[]) =>
      unique(own.flatMap(({ slot }) => locals.find((local) => local.includes(slot)) ?? range(n)));
    const missing = await findMissingBlocks(
      this.shard.agents,
      placement,
      jobs.map((own) => ({ stripe: at(own, 0).stripe, slots: groupsOf(own) })),
    );
    const ranked = jobs.map((own, index) => {
      const [{ live, slotsAtRisk }, missingBlocks] = [at(own, 0), at(missing, index)];
      const elsewhere = Math.max(
        0,
        slotsAtRisk -
          groupsOf(own).filter((slot) => placement.source(setOf(placement, missingBlocks.stripe), slot)).length,
      );
      return { own, missingBlocks, rank: (live ? LIVE_RANK : 0) + missingBlocks.losses.size + elsewhere };
    });
    const failures = new Map<StripeId, Fault>();
    await mapLimited(
      ranked.sort((a, b) => b.rank - a.rank),
      STRIPES_AT_ONCE,
      async ({ own, missingBlocks, rank }) => {
        if (!shouldContinue()) return;
        // A stripe that lacks only one block is in little danger, so its repair yields to the disks' clients.
        const yields = rank % LIVE_RANK <= 1;
        const fill = () => this.fillStripe(placement, own, missingBlocks, yields);
        await (yields ? this.pace.run(fill) : fill()).catch((error: unknown) =>
          failures.set(missingBlocks.stripe, faultOf(error)),
        );
      },
    );
    return failures;
  }

  /** Rebuilds, with one decode, every lost slot of the stripe whose disk is in this zone and within reach. */
  rebuildForZone(stripe: StripeId): Promise<void> {
    const decode = async () => {
      const { placement } = this.shard.view;
      const missingBlocks = at(
        await findMissingBlocks(this.shard.agents, placement, [{ stripe, slots: range(placement.code.n) }]),
        0,
      );
      const wanted = this.lostInZone(placement, missingBlocks);
      if (wanted.length > 0) await this.rebuildAndStore(placement, missingBlocks, wanted);
    };
    return this.stripes.run(stripeKey(stripe), () => this.decodes.run(decode));
  }

  private async fillStripe(
    placement: Placement,
    gaps: readonly Gap[],
    missingBlocks: MissingBlocks,
    yields: boolean,
  ): Promise<void> {
    const { stripe, losses, empty } = missingBlocks;
    const mine = gaps.map(({ slot }) => slot).filter((slot) => empty.includes(slot));
    for (const slot of mine.filter((each) => !losses.has(each))) await this.copy(placement, stripe, slot, yields);
    const lost = mine.filter((slot) => losses.has(slot));
    if (lost.length === 0) return;
    const lostOfGroup = (group: readonly number[]) => group.filter((slot) => losses.has(slot)).length;
    if (placement.code.groups.every((group) => lostOfGroup(group) <= 1)) {
      await this.rebuildAndStore(placement, missingBlocks, lost, yields);
      return;
    }
    // If each node decoded for itself, traffic between zones would multiply. The node with the lowest lost slot decodes
    // for the zone.
    const leader = placement.diskAt(
      setOf(placement, stripe),
      Math.min(...this.lostInZone(placement, missingBlocks)),
    ).node;
    if (leader !== this.shard.host.node) {
      await this.shard.agents
        .call(leader, REBUILD, { stripe }, { timeoutMs: 600_000 })
        .catch(
          tolerating(
            this.shard.system,
            'asking another node to rebuild a stripe',
            ...AGENT_AWAY,
            'Unavailable',
            'Conflict',
            'NotFound',
            'Deleted',
          ),
        );
      const held = await Promise.all(gaps.map((gap) => gap.store.holds(gap, false)));
      if (held.every(Boolean)) return;
    }
    await this.rebuildForZone(stripe);
  }

  private lostInZone(placement: Placement, { stripe, losses, empty }: MissingBlocks): number[] {
    const nearby = this.nearby(placement, stripe);
    return empty.filter((slot) => losses.has(slot) && nearby.includes(slot));
  }

  private nearby(placement: Placement, stripe: StripeId): number[] {
    const home = this.shard.zoneOf(this.shard.host.node);
    return placement.slotsWhere(setOf(placement, stripe), ({ zone }) => zone === home);
  }

  private async copy(placement: Placement, stripe: StripeId, slot: number, yields: boolean): Promise<void> {
    const repairBlocks = this.shard.repairBlocks(yields);
    const { blockBytes, digests } = await repairBlocks.describe(stripe, slot);
    const data = await repairBlocks.read(stripe, slot, { offset: 0, length: blockBytes });
    if (yields) this.pace.spared = repairBlocks.leastShare;
    await this.store(placement.diskAt(setOf(placement, stripe), slot).id, { stripe, slot }, { digests, data }, yields);
  }

  private store(disk: DiskId, block: BlockId, { digests, data }: Content, yields: boolean): Promise<void> {
    const write = () => this.shard.write(disk, block, digests, data, 'repair');
    return this.shard.rightOfWay(disk)[yields ? 'yielding' : 'observing'](write);
  }

  private async rebuildAndStore(
    placement: Placement,
    { stripe, losses }: MissingBlocks,
    wanted: number[],
    yields = false,
  ): Promise<void> {
    const [{ host, outgoing }, repairBlocks] = [this.shard, this.shard.repairBlocks(yields)];
    const nearby = this.nearby(placement, stripe);
    const headerSlot = unique([...nearby, ...range(placement.code.n)]).find((slot) => !losses.has(slot));
    if (headerSlot === undefined)
      throw new Fault('Unavailable', `no block of stripe ${stripeKey(stripe)} is within reach`);
    const { blockBytes, digests } = await repairBlocks.describe(stripe, headerSlot);
    const blocks = await rebuild(repairBlocks, {
      stripe,
      span: { offset: 0, length: blockBytes },
      wanted,
      losses,
      nearby,
    });
    if (yields) this.pace.spared = repairBlocks.leastShare;

    // The rebuilt blocks are not verified here: the store that receives each one checks it against the digests.
    const targets = wanted.map((slot, index) => ({
      slot,
      data: at(blocks, index),
      disk: placement.diskAt(setOf(placement, stripe), slot),
    }));
    const isMine = ({ disk }: (typeof targets)[number]) => disk.node === host.node;
    await mapLimited(
      targets.filter((target) => !isMine(target)),
      8,
      async ({ slot, data, disk }) => {
        await outgoing.take(data.length);
        const params = { disk: disk.id, stripe, slot, digests, purpose: 'repair' as const };
        await repairBlocks.agents
          .call(disk.node, WRITE, params, { body: [data], timeoutMs: 600_000 })
          .catch(tolerating(this.shard.system, 'sending a rebuilt block', ...AGENT_AWAY, 'Deleted', 'NoSpace'));
      },
    );
    // This node's blocks are stored last, so that until then the other nodes still see it as the one that decodes.
    for (const { slot, data, disk } of targets.filter(isMine)) {
      await this.store(disk.id, { stripe, slot }, { digests, data }, yields);
      free(data);
    }
  }
}
