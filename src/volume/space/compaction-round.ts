// Copies what is still needed of some segments into new ones. Frames are copied as they are, so it needs no key, unless
// the volume's compression has changed since they were made.
//
// Data that will go at about the same time is kept together: segments are copied from the oldest, and what only
// snapshots see goes into segments of its own.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import type { Compression } from '../../crds/volume.js';
import { sleep } from '../../system/clock.js';
import { at, ensure, groupBy, sum } from '../../system/collections.js';
import { ignoring } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import { withoutFirst, type Frames } from '../frames/frames.js';
import type { Layout, Stretch } from '../frames/layout.js';
import { clip, endOf, segmentOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { Needed, Rewrite, Rewritten, Victim } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { Segment } from '../write/segment.js';
import type { Written } from '../write/stripe-writer.js';
import type { Draft } from './live-set.js';

/** A victim that gives one of these is left for later. */
const unreadable = ignoring('Unavailable', 'Damaged', 'NotFound');
const LONGEST_PAUSE_MS = 2000;

export interface RoundTerms {
  readonly work: Rewrite;
  readonly draft: Draft;
  readonly patience: AbortSignal;
  /** What the new segments are packed under. */
  readonly compression: Compression;
  readonly urgency: number;
  readonly postpone: (victim: Victim) => void;
}

/** A victim, and the parts of it that must be copied. */
interface Plan {
  readonly victim: Victim;
  readonly layout: Layout;
  readonly needed: readonly Needed[];
}

/** A new segment that is being filled. */
interface Output {
  readonly segment: Segment;
  readonly moves: Rewritten['moves'][number][];
}

export class CompactionRound {
  /** The victims of which all that is needed is in `outputs`. */
  readonly emptied: Victim[] = [];
  readonly outputs: (Rewritten & Written)[] = [];
  /** By whether only snapshots see its pages. */
  private readonly filling = new Map<boolean, Output>();
  private setsSnapshotsApart = false;

  constructor(
    private readonly parts: Parts,
    private readonly terms: RoundTerms,
  ) {}

  async run(victims: readonly Victim[]): Promise<void> {
    const { memory, stripeWriter } = this.parts;
    const plans = await this.plan(victims.toSorted((a, b) => a.number - b.number));
    const overwritten = plans.flatMap(({ needed }) => needed.filter(({ isOverwritten }) => isOverwritten));
    // Too few would make a short segment, which is joined to others again.
    this.setsSnapshotsApart =
      !stripeWriter.isPoolFull &&
      sum(overwritten.map(({ pageCount }) => pageCount)) * PAGE_BYTES >= memory.capacityBytes / 2;
    try {
      await this.copyAll(plans);
      for (const isApart of [...this.filling.keys()]) await this.store(isApart);
    } finally {
      for (const { segment } of this.filling.values()) segment.release();
    }
  }

  /** All the victims' pages are looked up together, since many lie close in the map. */
  private async plan(victims: readonly Victim[]): Promise<Plan[]> {
    const { segments } = this.parts;
    const { work, postpone } = this.terms;
    const describe = async (victim: Victim) => {
      const layout = await segments.layoutOf(victim);
      return { victim, layout, written: await segments.extentsOf(victim, layout, victim.number) };
    };
    const described = (await mapLimited(victims, 4, (each) => describe(each).catch(unreadable))).filter(
      (each) => !!each,
    );
    const together = await work.liveIn(described.flatMap(({ written }) => written)).catch(unreadable);
    const bySegment = together && groupBy(together, segmentOf);
    const plans: Plan[] = [];
    for (const { victim, layout, written } of described) {
      const needed = bySegment ? (bySegment.get(victim.number) ?? []) : await work.liveIn(written).catch(unreadable);
      if (needed) plans.push({ victim, layout, needed });
    }
    for (const victim of victims) if (!plans.some((plan) => plan.victim === victim)) postpone(victim);
    return plans;
  }

  private async copyAll(plans: readonly Plan[]): Promise<void> {
    const { context, deviceState } = this.parts;
    const { urgency, postpone } = this.terms;
    const { clock } = context.system;
    let ahead: Promise<Stretch | undefined> | undefined;
    for (const [index, plan] of plans.entries()) {
      const [startMs, reading, next] = [clock.now(), ahead ?? this.read(plan), plans[index + 1]];
      // The next is read meanwhile, unless that would take from the volume's own I/O.
      ahead = next && (urgency === 1 || deviceState.isUnused) ? this.read(next) : undefined;
      // Its failure is thrown where it is waited for.
      ahead?.catch(() => undefined);
      const stretch = await reading;
      if (stretch) await this.copy(plan, stretch);
      else postpone(plan.victim);
      const pauseMs = Math.min(LONGEST_PAUSE_MS, 2 * (1 - urgency) * (clock.now() - startMs));
      if (pauseMs > 0 && deviceState.lastIoMs > startMs) await sleep(clock, pauseMs, context.signal);
    }
  }

  /** From the first needed frame to the last, in whole pages so that the buffers can be freed. */
  private async read({ victim, layout, needed }: Plan): Promise<Stretch | undefined> {
    if (needed.length === 0) return { startByte: 0, parts: [] };
    const last = at(needed, needed.length - 1);
    const firstByte = layout.startOf(at(needed, 0).address % STRIDE_PAGES);
    const startByte = firstByte - (firstByte % PAGE_BYTES);
    const endByte = pagesIn(layout.startOf((last.address % STRIDE_PAGES) + last.pageCount)) * PAGE_BYTES;
    const parts = await this.parts.blobs.readParts(victim.blob, startByte, endByte - startByte).catch(unreadable);
    return parts && { startByte, parts };
  }

  private async copy({ victim, layout, needed }: Plan, stretch: Stretch): Promise<void> {
    const isStale = (victim.compression ?? 'none') !== this.terms.compression;
    for (const extent of needed) {
      let frames = layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, stretch);
      if (isStale) frames = await this.repack(victim, extent, frames);
      const isApart = this.setsSnapshotsApart && !!extent.isOverwritten;
      for (let { page } = extent; page < endOf(extent);) {
        const { segment, moves } = ensure(this.filling, isApart, () => this.newOutput());
        const added = segment.add(page, endOf(extent) - page, frames);
        moves.push({ from: clip(extent, page, endOf(added)), toPage: added.address % STRIDE_PAGES });
        page = endOf(added);
        if (page < endOf(extent)) frames = withoutFirst(frames, added.pageCount);
        if (segment.isFull) await this.store(isApart);
      }
    }
    free(...stretch.parts);
    this.emptied.push(victim);
  }

  private async repack(victim: Victim, { page, pageCount }: Extent, frames: Frames): Promise<Frames> {
    const { packer } = this.parts;
    const pages = Buffer.allocUnsafe(pageCount * PAGE_BYTES);
    try {
      await packer.unpack(page, frames, pages);
    } catch (error) {
      this.terms.postpone(victim);
      throw error;
    }
    return packer.pack(page, pages);
  }

  private newOutput(): Output {
    const { memory } = this.parts;
    const options = { capacityBytes: memory.capacityBytes, startsSmall: true, compression: this.terms.compression };
    // The number is a placeholder: `install` gives the segment its real one.
    return { segment: new Segment(1, memory, options), moves: [] };
  }

  private async store(isApart: boolean): Promise<void> {
    const { stripeWriter, segments } = this.parts;
    const { draft, patience } = this.terms;
    const output = this.filling.get(isApart);
    if (!output) return;
    const { segment, moves } = output;
    const written = await stripeWriter.writeSegment(draft, segment, 'compaction', patience);
    this.filling.delete(isApart);
    segment.release();
    if (!written) return;
    this.outputs.push({ ...written, ...segment.packing, moves });
    segments.remember({ ...segment.packing, blob: written.blob }, segment.sizes);
  }
}
