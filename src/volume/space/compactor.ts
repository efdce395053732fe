// Rewrites segments that are mostly garbage, short, or compressed in another way than the volume now is. Its work takes
// effect at the next checkpoint, and needs no journal. compaction-policy.ts chooses, and compaction-round.ts copies.
import type { PoolClient } from '../../pool/client.js';
import { setOf } from '../../protocol/stripe.js';
import { sum } from '../../system/collections.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Victim } from '../map/volume-index.js';
import type { Wanted } from '../metadata/segment-table.js';
import type { Parts } from '../parts.js';
import { storedBytesOf } from '../write/segment.js';
import type { Written } from '../write/stripe-writer.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { chooseShort, chooseThinned, fitting, needOf, type Need } from './compaction-policy.js';
import { CompactionRound } from './compaction-round.js';

/** A round copies at most so many segments' worth, and so many pages, which bounds what it adds to the map at once. */
const ROUND = { segments: 8, pages: 24_576 };
const CANDIDATES = 64;
const POSTPONED_MS = 60_000;
/** With nothing changed, it looks again after this long, for the pool may have filled or a postponed segment be due. */
const UNCHANGED_MS = 30_000;

export class Compactor {
  /** What it last found nothing to do about, and when. */
  private idle = { basis: '', atMs: 0 };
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
    if (basis === this.idle.basis && now.atMs - this.idle.atMs < UNCHANGED_MS) return false;
    const { victims, need } = await this.choose();
    deviceState.isCompacting = victims.length > 0;
    throttle.pressure = victims.length > 0 ? need.pressure : 0;
    if (victims.length === 0) this.idle = now;
    return victims.length > 0 && share.inTurn((patience) => this.round(now.atMs, patience));
  }

  private async choose(): Promise<{ victims: Victim[]; need: Need }> {
    const { context, deviceState, map, memory, packer, sealedSegments, stripeWriter, tuning } = this.parts;
    const { isPoolFull } = stripeWriter;
    for (const [number, atMs] of this.postponedAtMs)
      if (context.system.clock.now() - atMs > POSTPONED_MS) this.postponedAtMs.delete(number);
    const { stock, emptiedBytes } = map.index;
    const liveBytes = stock.liveBytes + sum([...sealedSegments.values()].map(storedBytesOf));
    const situation = { ...stock, liveBytes, isAtRest: deviceState.isAtRest, isPoolFull, poolFill: this.poolFill() };
    const need = needOf(situation, tuning.garbage);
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

  private poolFill(): number {
    const { placement } = this.client.agents.view;
    let most = 0;
    for (const { spec } of this.client.nodes())
      for (const { id, freeBytes, capacityBytes } of spec.disks)
        if (placement.disk(id)) most = Math.max(most, 1 - freeBytes / Math.max(1, capacityBytes));
    return most;
  }

  /** The victims are chosen again, since a checkpoint may have passed during the wait for a turn. */
  private async round(startMs: number, patience: AbortSignal): Promise<boolean> {
    const { map, liveSet, context, packer, throttle } = this.parts;
    const { clock, log } = context.system;
    const turnMs = clock.now();
    const { victims, need } = await this.choose();
    if (victims.length === 0 || context.signal.aborted) return false;
    const compression = this.mayRepack ? packer.compression : (victims[0]?.compression ?? 'none');
    const postpone = ({ number }: Victim) => void this.postponedAtMs.set(number, clock.now());
    const [work, draft] = [map.index.beginRewrite(patience), liveSet.openDraft()];
    const round = new CompactionRound(this.parts, {
      work,
      draft,
      patience,
      compression,
      urgency: need.urgency,
      postpone,
    });
    const { emptied, outputs } = round;
    try {
      // The round has postponed a segment that it could not unpack, and the next does without that one.
      if (!(await round.run(victims).then(() => true, ignoring('Damaged')))) return true;
      context.signal.throwIfAborted();
      this.expectAsRedundant(emptied, outputs);
      await work.install(emptied, outputs, draft);
    } finally {
      liveSet.discard([...draft]);
      liveSet.closeDraft(draft);
      work.end();
    }

    const [emptiedBytes, rewrittenBytes] = [sum(emptied.map(storedBytesOf)), sum(outputs.map(storedBytesOf))];
    if (need.excessBytes > 0 && emptied.length > 0)
      throttle.noteRound(emptiedBytes - rewrittenBytes, clock.now() - startMs);
    const durationMs = clock.now() - turnMs;
    const sizes = { segments: emptied.length, emptiedBytes, rewrittenBytes };
    log.debug({ ...sizes, ...need, durationMs: Math.round(durationMs) }, 'segments were compacted');
    context.meter?.compacted(context.name, rewrittenBytes, durationMs);
    return true;
  }

  /** Throws if the new stripes lack more blocks than a stripe that they would replace, as in an outage. */
  private expectAsRedundant(victims: readonly Victim[], outputs: readonly Written[]): void {
    const { agents } = this.client;
    const { placement } = agents.view;
    const away = new Set(outputs.flatMap(({ missing }) => missing));
    if (away.size === 0) return;
    const lacks = ({ blob }: Victim) =>
      placement.slotsWhere(setOf(placement, blob), ({ node }) => away.has(node) || agents.seemsDown(node)).length;
    const worst = Math.max(...outputs.map(({ missing }) => missing.length));
    const moreRedundant = victims.filter((victim) => lacks(victim) < worst);
    if (moreRedundant.length === 0) return;
    for (const { number } of moreRedundant) this.postponedAtMs.set(number, this.parts.context.system.clock.now());
    throw new Fault('Unavailable', 'its new stripes would lack more blocks than the old');
  }
}
