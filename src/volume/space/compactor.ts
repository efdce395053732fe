// Rewrites segments that are mostly garbage, short, or compressed in another way than the volume now is, and when there are
// none, ranges that scans have found scattered. Its work takes effect at the next checkpoint, and needs no journal.
// compaction-policy.ts chooses, and compaction-round.ts and gathering-round.ts copy.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { PoolClient } from '../../pool/client.js';
import { setOf } from '../../protocol/stripe.js';
import { sum } from '../../system/collections.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Rewrite, Victim } from '../map/volume-index.js';
import type { Wanted } from '../metadata/segment-table.js';
import type { Parts } from '../parts.js';
import { storedBytesOf } from '../write/segment.js';
import type { Written } from '../write/stripe-writer.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import {
  chooseShort,
  chooseThinned,
  fitting,
  isNearlyFull,
  needOf,
  stepBytesOf,
  type Need,
} from './compaction-policy.js';
import { CompactionRound } from './compaction-round.js';
import { GatheringRound } from './gathering-round.js';
import { RoundOutputs, type OutputTerms } from './round-outputs.js';

/** A round copies at most so many segments' worth, and so many pages, which bounds what it adds to the map at once. */
const ROUND = { segments: 8, pages: 24_576 };
const CANDIDATES = 64;
const POSTPONED_MS = 60_000;
/** With nothing changed, it looks again after this long, for the pool may have filled or a postponed segment be due. */
const UNCHANGED_MS = 30_000;
const FILL_MS = 2000;

const lessRedundant = () => new Fault('Unavailable', 'its new stripes would lack more blocks than the old');

export class Compactor {
  /** What it last found nothing to do about, and when. */
  private idle = { basis: '', atMs: 0 };
  /** The scan that it last waited for, and what had been written when it began to. */
  private scan = { firstMs: NaN, changedBytes: 0 };
  private fill = { atMs: -Infinity, share: 0 };
  /** Segments that could not be rewritten, and when. They must not hold up the others. */
  private readonly postponedAtMs = new Map<number, number>();

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    private readonly client: Pick<PoolClient, 'agents' | 'nodes'>,
  ) {}

  /** Whether a volume that is released now should be opened again for its upkeep. */
  get hasWorkLeft(): boolean {
    const { map, packer, tuning } = this.parts;
    const { liveBytes, garbageBytes, unfoundBytes, staleSegments } = map.index.stock;
    const { atRest, step, leastUpkeepBytes } = tuning.garbage;
    if (map.index.snapshotsBeingFreed.length > 0 || (staleSegments > 0 && !packer.encryption)) return true;
    return garbageBytes + unfoundBytes > Math.max(leastUpkeepBytes, (atRest + step) * liveBytes);
  }

  /** Whether it has had to pass over work, which a later try may be able to do. */
  get isHeldUp(): boolean {
    const { map, packer } = this.parts;
    return this.postponedAtMs.size > 0 || (map.index.stock.staleSegments > 0 && !packer.isLocked);
  }

  /** Returns whether there was anything to do. One runs at a time. */
  async pass(): Promise<boolean> {
    const { context, deviceState, liveSet, packer, share, stripeWriter, throttle } = this.parts;
    const basis = [liveSet.revision, deviceState.isAtRest, stripeWriter.isPoolFull, packer.compression].join();
    const now = { basis, atMs: context.system.clock.now() };
    const gathers = this.isGatheringDue;
    if (!gathers && basis === this.idle.basis && now.atMs - this.idle.atMs < UNCHANGED_MS) return false;
    const { victims, need } = await this.choose();
    deviceState.isCompacting = victims.length > 0 || gathers;
    throttle.pressure = victims.length > 0 ? need.pressure : 0;
    if (victims.length > 0 && this.waitsForScan()) return false;
    if (victims.length > 0) return share.inTurn((patience) => this.round(now.atMs, patience));
    if (gathers && share.isTurnFree) return share.inTurn((patience) => this.gather(patience));
    this.idle = now;
    return false;
  }

  private async choose(): Promise<{ victims: Victim[]; need: Need }> {
    const { context, map, memory, packer, stripeWriter } = this.parts;
    const { isPoolFull } = stripeWriter;
    for (const [number, atMs] of this.postponedAtMs)
      if (context.system.clock.now() - atMs > POSTPONED_MS) this.postponedAtMs.delete(number);
    const [{ stock, emptiedBytes }, need] = [map.index, this.need()];
    // Emptied segments are freed only by a checkpoint, so on a full pool the next round waits for one.
    if (isPoolFull && emptiedBytes > 0) return { victims: [], need };
    const room = { bytes: (isPoolFull ? 1 : ROUND.segments) * memory.capacityBytes, pages: ROUND.pages };
    let victims: Victim[] = [];
    if (need.excessBytes > 0)
      victims = chooseThinned(await this.candidates('thinned'), need, room, this.writeBuffer.nextSegment);
    // Segments that are short because many volumes share the memory are joined once those are quiet.
    if (victims.length === 0) victims = chooseShort(await this.candidates('short'), memory.allowedBytes, room);
    if (victims.length === 0 && stock.staleSegments > 0 && this.mayRepack)
      victims = fitting(await this.candidates({ otherThan: packer.compression }), room);
    return { victims, need };
  }

  private need(): Need {
    const { deviceState, map, sealedSegments, stripeWriter, tuning } = this.parts;
    const [{ stock }, { isPoolFull }] = [map.index, stripeWriter];
    const liveBytes = stock.liveBytes + sum([...sealedSegments.values()].map(storedBytesOf));
    // To free all garbage now would copy pages that gathering is about to copy again.
    const isAtRest = deviceState.isAtRest && !this.mayGather;
    return needOf({ ...stock, liveBytes, isAtRest, isPoolFull, poolFill: this.poolFill() }, tuning.garbage);
  }

  /** That takes the key, and may take more room than it frees. */
  private get mayRepack(): boolean {
    return !this.parts.packer.isLocked && !this.parts.stripeWriter.isPoolFull;
  }

  /** Where frames must stay as they are, a round takes segments of one setting, so that its outputs have one too. */
  private async candidates(wanted: Wanted): Promise<Victim[]> {
    const found = await this.parts.map.index.candidates(wanted, CANDIDATES + this.postponedAtMs.size);
    const due = found.filter(({ number }) => !this.postponedAtMs.has(number));
    return this.mayRepack ? due : due.filter(({ compression }) => compression === due[0]?.compression);
  }

  /** It walks every disk of the pool, and a resting round asks ten times a second. */
  private poolFill(): number {
    const atMs = this.parts.context.system.clock.now();
    if (atMs - this.fill.atMs >= FILL_MS) this.fill = { atMs, share: this.fullestShare() };
    return this.fill.share;
  }

  private fullestShare(): number {
    const { placement } = this.client.agents.view;
    let most = 0;
    for (const { spec } of this.client.nodes())
      for (const { id, freeBytes, capacityBytes } of spec.disks)
        if (placement.disk(id)) most = Math.max(most, 1 - freeBytes / Math.max(1, capacityBytes));
    return most;
  }

  /**
   * A scan of scattered pages needs all that the disks have, and gathering will move those pages anyway. So compaction
   * waits for it, until writes have added one more step of garbage.
   */
  private waitsForScan(): boolean {
    const { deviceState, map, scattered, tuning } = this.parts;
    if (!scattered.isBeingScanned || !this.mayGather) return false;
    const { first } = scattered.foundAtMs;
    if (this.scan.firstMs !== first) this.scan = { firstMs: first, changedBytes: deviceState.changedBytes };
    return deviceState.changedBytes - this.scan.changedBytes < stepBytesOf(map.index.stock.liveBytes, tuning.garbage);
  }

  /** Not while the scan goes on, nor before a checkpoint has the pages that it found, unless that takes long. */
  private get isGatheringDue(): boolean {
    const { context, map, scattered, share, tuning } = this.parts;
    if (!share.isTurnFree || !this.mayGather) return false;
    const waitedMs = context.system.clock.now() - scattered.foundAtMs.first;
    const isIndexed = (map.recent.size === 0 && !map.frozen) || waitedMs >= 2 * tuning.checkpointAfterMs;
    return (isIndexed && !scattered.isBeingScanned) || scattered.isOverdue;
  }

  /** Gathering makes garbage, and new stripes should not start out lacking blocks. */
  private get mayGather(): boolean {
    const { map, scattered, stripeWriter } = this.parts;
    const { agents } = this.client;
    if (scattered.isEmpty || !map.index.movable || stripeWriter.isPoolFull || isNearlyFull(this.poolFill()))
      return false;
    return ![...agents.view.placement.loads().keys()].some(({ node }) => agents.seemsDown(node));
  }

  /** The victims are chosen again, since a checkpoint may have passed during the wait for a turn. */
  private async round(startMs: number, patience: AbortSignal): Promise<boolean> {
    const { context, packer, throttle } = this.parts;
    const { clock, log } = context.system;
    const turnMs = clock.now();
    const { victims, need } = await this.choose();
    if (victims.length === 0 || context.signal.aborted) return false;
    const compression = this.mayRepack ? packer.compression : (victims[0]?.compression ?? 'none');
    const postpone = ({ number }: Victim) => void this.postponedAtMs.set(number, clock.now());
    return this.rewriting({ patience, compression }, async (outputs, work) => {
      const round = new CompactionRound(this.parts, outputs, work, postpone);
      const [{ emptied }, { stored, terms }] = [round, outputs];
      // The round has postponed a segment that it could not unpack, and the next does without that one.
      if (!(await round.run(victims).then(() => true, ignoring('Damaged')))) return true;
      context.signal.throwIfAborted();
      const moreRedundant = this.moreRedundantThan(stored, emptied);
      moreRedundant.forEach(postpone);
      if (moreRedundant.length > 0) throw lessRedundant();
      await work.install(emptied, stored, terms.draft);

      const [emptiedBytes, rewrittenBytes] = [sum(emptied.map(storedBytesOf)), sum(stored.map(storedBytesOf))];
      if (need.excessBytes > 0 && emptied.length > 0)
        throttle.noteRound(emptiedBytes - rewrittenBytes, clock.now() - startMs);
      const durationMs = clock.now() - turnMs;
      const sizes = { segments: emptied.length, emptiedBytes, rewrittenBytes };
      log.debug({ ...sizes, ...need, durationMs: Math.round(durationMs) }, 'segments were compacted');
      context.meter?.compacted(context.name, rewrittenBytes, durationMs);
      return true;
    });
  }

  /** A range that it fails to gather is forgotten until a scan finds it again. */
  private async gather(patience: AbortSignal): Promise<boolean> {
    const { context, map, memory, packer, scattered } = this.parts;
    const { clock, log } = context.system;
    const [startMs, { movable }] = [clock.now(), map.index];
    const range = scattered.take(
      Math.min(ROUND.pages, Math.floor((ROUND.segments * memory.capacityBytes) / PAGE_BYTES)),
    );
    if (!range || !movable) return false;
    return this.rewriting({ patience, compression: packer.compression }, async (outputs, work) => {
      const round = new GatheringRound(this.parts, outputs, movable);
      await round.run(range);
      context.signal.throwIfAborted();
      const { stored, terms } = outputs;
      if (stored.length === 0) return true;
      if (this.moreRedundantThan(stored, [...round.sources]).length > 0) {
        scattered.clear();
        throw lessRedundant();
      }
      await work.install([], stored, terms.draft);
      const [rewrittenBytes, durationMs] = [sum(stored.map(storedBytesOf)), clock.now() - startMs];
      log.debug({ ...range, rewrittenBytes, durationMs: Math.round(durationMs) }, 'a scattered range was gathered');
      context.meter?.compacted(context.name, rewrittenBytes, durationMs);
      return true;
    });
  }

  /** Outputs that `use` does not install are discarded. */
  private async rewriting<T>(
    terms: Pick<OutputTerms, 'patience' | 'compression'>,
    use: (outputs: RoundOutputs, work: Rewrite) => Promise<T>,
  ): Promise<T> {
    const { map, liveSet, throttle } = this.parts;
    const [work, draft] = [map.index.beginRewrite(terms.patience), liveSet.openDraft()];
    // A round that yields takes long, and the garbage may grow a good deal meanwhile.
    const urgency = () => {
      const need = this.need();
      throttle.pressure = need.pressure;
      return need.urgency;
    };
    try {
      return await use(new RoundOutputs(this.parts, { ...terms, draft, urgency }), work);
    } finally {
      liveSet.discard([...draft]);
      liveSet.closeDraft(draft);
      work.end();
    }
  }

  /** The old segments that lack fewer blocks than one of the new, as in an outage. */
  private moreRedundantThan(outputs: readonly Written[], old: readonly Victim[]): Victim[] {
    const { agents } = this.client;
    const { placement } = agents.view;
    const away = new Set(outputs.flatMap(({ missing }) => missing));
    if (away.size === 0) return [];
    const lacks = ({ blob }: Victim) =>
      placement.slotsWhere(setOf(placement, blob), ({ node }) => away.has(node) || agents.seemsDown(node)).length;
    const worst = Math.max(...outputs.map(({ missing }) => missing.length));
    return old.filter((each) => lacks(each) < worst);
  }
}
