// The background work on one pool: gossip, deleting, repair, and finishing moves.
import type { PlacementSpec } from '../crds/placement.js';
import type { Survey } from '../pool/protocol.js';
import { stripeKey, type StripeId } from '../pool/stripe.js';
import type { Placement } from '../scheduler/placement.js';
import { at, Lru, sum, unique } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import { Loop } from '../system/loop.js';
import { gossip, gossipWith } from './gossip.js';
import { Inventory, type Findings } from './inventory.js';
import { Repairer } from './repair.js';
import { Share, type Host } from './share.js';
import { clearStrays } from './strays.js';

const GOSSIP_MS = 3000;
const PASS_MS = 5000;

/** A batch of repairs is cut off after this long, so that newly endangered stripes and deletions get their turn. */
const BATCH_MS = 30_000;

export class Keeper {
  readonly share: Share;
  readonly repairer: Repairer;
  missingBlocks = 0;
  private readonly inventory: Inventory;
  private readonly loops: Loop[];
  /** Stripes that could not be dealt with, and when to try each again. */
  private readonly putOff = new Lru<string, { untilMs: number; failures: number }>(65_536);
  private announcedEpoch = 0;
  private settledEpoch = 0;

  /** `isWanted` is false once the pool's placement has been deleted. Only what was deleted before is still swept. */
  constructor(host: Host, spec: PlacementSpec, isWanted: () => boolean) {
    // This throws on an unsafe placement, so it comes before any loop starts.
    this.share = new Share(host, spec, () => upkeep.wake());
    const upkeep = new Loop(host.system, 'upkeep', PASS_MS, (stopping) =>
      isWanted() ? this.pass(stopping) : this.sweep(),
    );
    this.inventory = new Inventory(this.share);
    this.repairer = new Repairer(this.share);
    this.loops = [upkeep, new Loop(host.system, 'gossip', GOSSIP_MS, async () => isWanted() && gossip(this.share))];
  }

  async survey(fresh: boolean): Promise<Survey> {
    const { digest } = this.share.lists;
    const findings = await this.inventory.scan(fresh);
    // A caller's own look may be the first to find a gap.
    if (fresh && findings.missing.size > 0) at(this.loops, 0).wake();
    const readable = this.share.stores().filter((store) => !findings.unread.includes(store));
    const disks = await Promise.all(
      readable.map(({ disk }) =>
        disk.space().then(
          (space) => [{ id: disk.id, ...space, strays: findings.strayCounts.get(disk.id) ?? 0 }],
          () => [],
        ),
      ),
    );
    return {
      digest,
      disks: disks.flat(),
      missing: [...findings.missing.values()],
      leaving: [...findings.leaving.values()],
      gaps: findings.gaps.filter(({ live }) => live).map(({ stripe, slot }) => ({ stripe, slot })),
      settledEpoch: this.settledEpoch,
      repair: { ...this.share.counters },
    };
  }

  async stop(): Promise<void> {
    const stopped = this.loops.map((loop) => loop.stop());
    this.share.close();
    await Promise.all(stopped);
  }

  private async pass(stopping: AbortSignal): Promise<number> {
    const { share } = this;
    const { clock, log } = share.host.system;
    await share.saveCopies().catch(ignoring());
    await this.announce(share.view.placement);
    const findings = await this.inventory.scan(false, (key) => (this.putOff.get(key)?.untilMs ?? 0) > clock.now());
    const { placement, dead, gaps, strays } = findings;
    this.note(findings);
    await this.sweep(findings);

    const endMs = clock.now() + BATCH_MS;
    const goOn = () => !stopping.aborted && placement === share.view.placement && clock.now() < endMs;
    const failures = gaps.length > 0 ? await this.repairer.fill(placement, gaps, goOn) : undefined;
    const lost = gaps.find(({ live, stripe }) => live && failures?.has(stripe));
    if (lost)
      log.warn(
        { stripes: failures?.size, error: failures?.get(lost.stripe)?.message },
        'some stripes cannot be repaired yet',
      );
    for (const stripe of failures?.keys() ?? []) this.postpone(stripe);
    for (const stripe of await clearStrays(share, placement, strays)) this.postpone(stripe);
    return dead.length + gaps.length + strays.length > 0 ? 250 : PASS_MS;
  }

  private async sweep(findings?: Findings): Promise<void> {
    const { dead } = findings ?? (await this.inventory.scan(false));
    await mapLimited(dead, 4, (block) => block.store.remove(block).catch(ignoring()));
  }

  private note({ placement, missing, unread }: Findings): void {
    const lacking = [...missing.values()];
    this.missingBlocks = sum(lacking.map(({ count }) => count));
    const arrived = unread.length === 0 && lacking.every(({ set, slot }) => !placement.source(set, slot));
    if (arrived && this.announcedEpoch === placement.epoch) this.settledEpoch = placement.epoch;
  }

  /** Before a move can finish, its set's agents must refuse writes of older epochs, and this node have their lists. */
  private async announce(placement: Placement): Promise<void> {
    if (this.announcedEpoch === placement.epoch) return;
    this.putOff.clear();
    const { node } = this.share.host;
    const arriving = placement.moves.filter(({ set, slot }) => placement.holder(set, slot).node === node);
    const others = unique(
      arriving.flatMap(({ set, from }) => [from, ...at(placement.sets, set)].map((disk) => disk.node)),
    );
    const answered = await mapLimited(others, 64, async (other) => other !== node && gossipWith(this.share, other));
    if (arriving.length === 0 || answered.includes(true)) this.announcedEpoch = placement.epoch;
  }

  private postpone(stripe: StripeId): void {
    const key = stripeKey(stripe);
    const failures = (this.putOff.get(key)?.failures ?? 0) + 1;
    this.putOff.set(key, {
      failures,
      untilMs: this.share.host.system.clock.now() + Math.min(20_000, 200 * 2 ** failures),
    });
  }
}
