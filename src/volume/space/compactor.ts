// Rewrites the emptiest and the shortest segments. Its work takes effect at the next checkpoint, and needs no journal.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Agents } from '../../pool/agents.js';
import { setOf } from '../../protocol/stripe.js';
import { sleep } from '../../system/clock.js';
import { at, sum } from '../../system/collections.js';
import { Fault, faultOf, ignoring, isFault } from '../../system/fault.js';
import type { Checkpointer } from '../map/checkpointer.js';
import { clip, decodeExtents, endOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { Rewrite, Rewritten, Victim } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { Segment } from '../write/segment.js';
import type { Written } from '../write/stripe-writer.js';
import type { Draft } from './live-set.js';

/** Past this many stored pages for each live one, compaction no longer pauses for the volume's own I/O. */
const URGENT_STORED_PER_LIVE = 1.7;
const MAX_SHORT_SEGMENTS = 6;
const ROUND_SEGMENTS = 4;
const POSTPONED_MS = 60_000;

export class Compactor {
  /** The live set's revision, and the time, when there was last nothing to do. */
  private idle = { revision: -1, atMs: 0 };
  /** Segments that could not be rewritten, and when. They must not hold up the others. */
  private readonly postponedAtMs = new Map<number, number>();

  constructor(
    private readonly parts: Parts,
    private readonly checkpointer: Checkpointer,
    private readonly agents: Agents,
  ) {}

  /** Returns whether there was anything to do. */
  async pass(): Promise<boolean> {
    const { liveSet, context, share } = this.parts;
    const now = { revision: liveSet.revision, atMs: context.system.clock.now() };
    if (now.revision === this.idle.revision && now.atMs - this.idle.atMs < 30_000) return false;
    if ((await this.choose()).victims.length > 0) return share.inTurn((patience) => this.round(patience));
    this.idle = now;
    return false;
  }

  /** The victims are chosen again, since a checkpoint may have passed during the wait for a turn. */
  private async round(patience: AbortSignal): Promise<boolean> {
    const { map, liveSet, context } = this.parts;
    const { victims, isUrgent } = await this.choose();
    if (victims.length === 0 || context.signal.aborted) return false;
    const work = map.index.beginRewrite(patience);
    const draft = liveSet.openDraft();
    try {
      await this.rewrite(victims, isUrgent, work, draft, patience);
    } finally {
      liveSet.discard([...draft]);
      liveSet.closeDraft(draft);
      work.end();
    }
    return true;
  }

  private async choose(): Promise<{ victims: Victim[]; isUrgent: boolean }> {
    const { context, map, stripeWriter, memory, tuning } = this.parts;
    for (const [number, atMs] of this.postponedAtMs)
      if (context.system.clock.now() - atMs > POSTPONED_MS) this.postponedAtMs.delete(number);
    const stock = await map.index.takeStock(this.postponedAtMs.size);
    const { unindexedPages } = this.checkpointer;
    const [storedPages, live] = [stock.storedPages + unindexedPages, stock.livePages + unindexedPages];
    const candidates = stock.candidates.filter(({ number }) => !this.postponedAtMs.has(number));
    const capacityPages = memory.capacityBytes / PAGE_BYTES;
    const victims: Victim[] = [];
    let [excessPages, roomPages] = [
      storedPages - live * (stripeWriter.isPoolFull ? 1.1 : tuning.storedPerLive),
      (stripeWriter.isPoolFull ? 1 : ROUND_SEGMENTS) * capacityPages,
    ];
    // Emptied segments are freed only by a checkpoint, so on a full pool the next round waits for one.
    if (stripeWriter.isPoolFull && map.index.hasEmptied) roomPages = 0;
    for (const victim of candidates.sort((a, b) => a.live / a.pages - b.live / b.pages)) {
      if (excessPages <= 0 || victim.live > roomPages || victim.live > 0.9 * victim.pages) break;
      victims.push(victim);
      [excessPages, roomPages] = [excessPages - (victim.pages - victim.live), roomPages - victim.live];
    }
    // Segments that are short because many volumes share the memory are joined once those are quiet.
    const short = candidates
      .filter(({ pages }) => pages < memory.allowedBytes / PAGE_BYTES / 4)
      .sort((a, b) => a.live - b.live);
    if (victims.length === 0 && short.length >= MAX_SHORT_SEGMENTS) {
      // A short segment joins only others of about its size, or a trickle of writes would have it rewritten again and
      // again.
      for (const victim of short.slice(0, 64)) {
        const takenPages = sum(victims.map((each) => each.live));
        if (
          takenPages + victim.live <= roomPages &&
          (victims.length < MAX_SHORT_SEGMENTS / 2 || victim.live <= 2 * takenPages)
        )
          victims.push(victim);
      }
    }
    return { victims, isUrgent: stripeWriter.isPoolFull || storedPages > live * URGENT_STORED_PER_LIVE };
  }

  private async rewrite(
    victims: readonly Victim[],
    isUrgent: boolean,
    work: Rewrite,
    draft: Draft,
    patience: AbortSignal,
  ): Promise<void> {
    const { context, deviceState, memory, stripeWriter } = this.parts;
    const { clock, log } = context.system;
    const roundStartMs = clock.now();
    const done: Victim[] = [];
    const outputs: (Rewritten & Written)[] = [];
    const moves: Rewritten['moves'][number][] = [];
    // The number is a placeholder: `install` gives the segment its real one.
    const newSegment = () => new Segment(1, memory, { capacityBytes: memory.capacityBytes, startsSmall: true });
    let segment = newSegment();
    const store = async () => {
      const written = await stripeWriter
        .writeSegment(draft, segment, 'compaction', patience)
        .finally(() => segment.release());
      if (written) outputs.push({ ...written, pages: segment.pages, moves: moves.splice(0) });
      segment = newSegment();
    };
    const read = (victim?: Victim) => victim && this.livePieces(victim, work).catch(faultOf);
    let ahead: ReturnType<typeof read>;
    for (const [index, victim] of victims.entries()) {
      const startMs = clock.now();
      const reading = ahead ?? read(victim);
      // The next is read meanwhile, unless that would take from the volume's own I/O.
      ahead = isUrgent || deviceState.isUnused ? read(victims[index + 1]) : undefined;
      const outcome = await reading;
      if (isFault(outcome)) ignoring('Unavailable', 'Damaged', 'NotFound')(outcome);
      const pieces = isFault(outcome) ? undefined : outcome;
      if (pieces) done.push(victim);
      else this.postponedAtMs.set(victim.number, clock.now());
      for (const { extent, data } of pieces ?? []) {
        for (let takenPages = 0; takenPages < extent.pageCount;) {
          const page = extent.page + takenPages;
          const added = segment.add(page, extent.pageCount - takenPages, data.subarray(takenPages * PAGE_BYTES));
          moves.push({ from: clip(extent, page, endOf(added)), toPage: added.address % STRIDE_PAGES });
          takenPages += added.pageCount;
          if (segment.isFull) await store();
        }
      }
      if (!isUrgent && deviceState.lastIoMs > startMs)
        await sleep(clock, Math.min(2000, 2 * (clock.now() - startMs)), context.signal);
    }
    await store();
    context.signal.throwIfAborted();
    this.expectAsRedundant(done, outputs);
    await work.install(done, outputs, draft);

    const durationMs = clock.now() - roundStartMs;
    const rewrittenBytes = sum(outputs.map((output) => output.pages)) * PAGE_BYTES;
    const emptiedBytes = sum(done.map(({ pages }) => pages)) * PAGE_BYTES;
    const sizes = { segments: done.length, emptiedBytes, rewrittenBytes };
    log.debug({ ...sizes, durationMs: Math.round(durationMs) }, 'segments were compacted');
    context.meter?.compacted(context.name, rewrittenBytes, durationMs);
  }

  /** The parts of a segment that are still needed. */
  private async livePieces(
    { number, blob, pages }: Victim,
    work: Rewrite,
  ): Promise<{ extent: Extent; data: Buffer }[]> {
    const { blobs } = this.parts;
    const written = decodeExtents(await blobs.read(blob, pages * PAGE_BYTES));
    // The addresses of a segment that compaction wrote have a placeholder for its number.
    const live = await work.liveIn(
      written.map((each) => ({ ...each, address: number * STRIDE_PAGES + (each.address % STRIDE_PAGES) })),
    );
    if (live.length === 0) return [];
    const offsetOf = ({ address }: Extent) => (address % STRIDE_PAGES) * PAGE_BYTES;
    const [start, last] = [offsetOf(at(live, 0)), at(live, live.length - 1)];
    const data = await blobs.read(blob, start, offsetOf(last) + last.pageCount * PAGE_BYTES - start);
    return live.map((extent) => ({ extent, data: data.subarray(offsetOf(extent) - start) }));
  }

  /** Throws if the new stripes lack more blocks than a stripe that they would replace, as in an outage. */
  private expectAsRedundant(victims: readonly Victim[], outputs: readonly Written[]): void {
    const { placement } = this.agents.view;
    const away = new Set(outputs.flatMap(({ missing }) => missing));
    if (away.size === 0) return;
    const lacks = ({ blob }: Victim) =>
      placement.slotsWhere(setOf(placement, blob), ({ node }) => away.has(node) || this.agents.seemsDown(node)).length;
    const worst = Math.max(...outputs.map(({ missing }) => missing.length));
    const moreRedundant = victims.filter((victim) => lacks(victim) < worst);
    if (moreRedundant.length === 0) return;
    for (const { number } of moreRedundant) this.postponedAtMs.set(number, this.parts.context.system.clock.now());
    throw new Fault('Unavailable', 'its new stripes would lack more blocks than the old');
  }
}
