// Copies what is still needed of some segments into new ones. Frames are copied as they are, so it needs no key, unless
// the volume's compression has changed since they were made.
//
// Data that will go at about the same time is kept together: segments are copied from the oldest, and what only
// snapshots see goes into segments of its own. The pages of a few segments at a time are put in order, which brings
// together neighbours that were written in turn with other data.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { at, groupBy, sum } from '../../system/collections.js';
import { ignoring } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import type { Frames } from '../frames/frames.js';
import type { Layout, Stretch } from '../frames/layout.js';
import { segmentOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { Needed, Rewrite, Victim } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import type { RoundOutputs } from './round-outputs.js';

/** A victim that gives one of these is left for later. */
export const unreadable = ignoring('Unavailable', 'Damaged', 'NotFound');
/** Victims are read until they take this much memory, and are then copied together. */
const SORTED_BYTES = 16 << 20;

/** A victim, and the parts of it that must be copied. */
interface Plan {
  readonly victim: Victim;
  readonly layout: Layout;
  readonly needed: readonly Needed[];
}

interface Fetched extends Plan {
  readonly stretch: Stretch;
}

export class CompactionRound {
  /** The victims of which all that is needed is in the outputs. */
  readonly emptied: Victim[] = [];
  private setsSnapshotsApart = false;

  constructor(
    private readonly parts: Parts,
    private readonly outputs: RoundOutputs,
    private readonly work: Rewrite,
    private readonly postpone: (victim: Victim) => void,
  ) {}

  async run(victims: readonly Victim[]): Promise<void> {
    const { memory, stripeWriter } = this.parts;
    const plans = await this.plan(victims.toSorted((a, b) => a.number - b.number));
    const overwritten = plans.flatMap(({ needed }) => needed.filter(({ isOverwritten }) => isOverwritten));
    // Too few would make a short segment, which is joined to others again.
    this.setsSnapshotsApart =
      !stripeWriter.isPoolFull &&
      sum(overwritten.map(({ pageCount }) => pageCount)) * PAGE_BYTES >= memory.capacityBytes / 2;
    await this.outputs.fill(() => this.copyAll(plans));
  }

  /** All the victims' pages are looked up together, since many lie close in the map. */
  private async plan(victims: readonly Victim[]): Promise<Plan[]> {
    const { segments } = this.parts;
    const { work, postpone } = this;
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
    const held: Fetched[] = [];
    let ahead: Promise<Stretch | undefined> | undefined;
    for (const [index, plan] of plans.entries()) {
      const [startMs, reading, next] = [context.system.clock.now(), ahead ?? this.read(plan), plans[index + 1]];
      // The next is read meanwhile, unless that would take from the volume's own I/O.
      ahead = next && (this.outputs.terms.urgency() === 1 || deviceState.isUnused) ? this.read(next) : undefined;
      // Its failure is thrown where it is waited for.
      ahead?.catch(() => undefined);
      const stretch = await reading;
      if (stretch) held.push({ ...plan, stretch });
      else this.postpone(plan.victim);
      const heldBytes = sum(held.flatMap((each) => each.stretch.parts.map(({ length }) => length)));
      if (!next || heldBytes >= SORTED_BYTES) await this.copy(held.splice(0));
      await this.outputs.rest(startMs);
    }
  }

  /** From the first needed frame to the last, in whole pages so that the buffers can be freed. */
  private async read({ victim, layout, needed }: Plan): Promise<Stretch | undefined> {
    if (needed.length === 0) return { startByte: 0, parts: [] };
    const last = at(needed, needed.length - 1);
    const firstByte = layout.startOf(at(needed, 0).address % STRIDE_PAGES);
    const startByte = firstByte - (firstByte % PAGE_BYTES);
    const endByte = pagesIn(layout.startOf((last.address % STRIDE_PAGES) + last.pageCount)) * PAGE_BYTES;
    const parts = await this.parts.upkeepBlobs.readParts(victim.blob, startByte, endByte - startByte).catch(unreadable);
    return parts && { startByte, parts };
  }

  private async copy(all: readonly Fetched[]): Promise<void> {
    const pieces = all.flatMap((from) => from.needed.map((extent) => ({ extent, from })));
    for (const { extent, from } of pieces.sort((a, b) => a.extent.page - b.extent.page)) {
      const { victim, layout, stretch } = from;
      let frames = layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, stretch);
      if ((victim.compression ?? 'none') !== this.outputs.terms.compression)
        frames = await this.repack(victim, extent, frames);
      await this.outputs.add(extent, frames, this.setsSnapshotsApart && !!extent.isOverwritten);
    }
    for (const { victim, stretch } of all) {
      free(...stretch.parts);
      this.emptied.push(victim);
    }
  }

  private async repack(victim: Victim, { page, pageCount }: Extent, frames: Frames): Promise<Frames> {
    const { packer } = this.parts;
    const pages = Buffer.allocUnsafe(pageCount * PAGE_BYTES);
    try {
      await packer.unpack(page, frames, pages);
    } catch (error) {
      this.postpone(victim);
      throw error;
    }
    return packer.pack(page, pages);
  }
}
