// The new segments of one round of compaction or gathering: it fills them with copied frames, stores them, and rests between.
import type { Compression } from '../../crds/volume.js';
import { sleep } from '../../system/clock.js';
import { ensure } from '../../system/collections.js';
import { withoutFirst, type Frames } from '../frames/frames.js';
import { clip, endOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { Rewritten } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { Segment } from '../write/segment.js';
import type { Written } from '../write/stripe-writer.js';
import type { Draft } from './live-set.js';

const LONGEST_PAUSE_MS = 2000;
const RECONSIDER_MS = 100;
/** Of its time, compaction works this part while its own volume has I/O. */
const SHARE_BESIDE_IO = 1 / 3;

export interface OutputTerms {
  readonly draft: Draft;
  readonly patience: AbortSignal;
  /** What the new segments are packed under. */
  readonly compression: Compression;
  /** At 0 the round yields to the foreground, and at 1 not at all. */
  readonly urgency: () => number;
}

/** A new segment that is being filled. */
interface Output {
  readonly segment: Segment;
  readonly moves: Rewritten['moves'][number][];
}

export class RoundOutputs {
  readonly stored: (Rewritten & Written)[] = [];
  /** By whether only snapshots see its pages. */
  private readonly filling = new Map<boolean, Output>();

  constructor(
    private readonly parts: Parts,
    readonly terms: OutputTerms,
  ) {}

  /** Stores all that `copy` adds. */
  async fill(copy: () => Promise<void>): Promise<void> {
    try {
      await copy();
      for (const isApart of [...this.filling.keys()]) await this.store(isApart);
    } finally {
      for (const { segment } of this.filling.values()) segment.release();
    }
  }

  async add(extent: Extent, frames: Frames, isApart = false): Promise<void> {
    for (let { page } = extent; page < endOf(extent);) {
      const { segment, moves } = ensure(this.filling, isApart, () => this.newOutput());
      const added = segment.add(page, endOf(extent) - page, frames);
      moves.push({ from: clip(extent, page, endOf(added)), toPage: added.address % STRIDE_PAGES });
      page = endOf(added);
      if (page < endOf(extent)) frames = withoutFirst(frames, added.pageCount);
      if (segment.isFull) await this.store(isApart);
    }
  }

  /** After work that began at `startMs`, makes way for the volume's own I/O and for the other clients of its disks. */
  async rest(startMs: number): Promise<void> {
    const { context, deviceState, share: memoryShare, stripeWriter } = this.parts;
    const { clock } = context.system;
    const ownShare = deviceState.lastIoMs > startMs ? SHARE_BESIDE_IO : 1;
    const { patience, urgency } = this.terms;
    const endedMs = clock.now();
    while (!patience.aborted) {
      // A volume that waits for this turn may need it badly.
      const share = Math.min(ownShare, memoryShare.isTurnWanted ? 1 : stripeWriter.upkeepShare);
      const pauseMs = Math.min(LONGEST_PAUSE_MS, (1 / share - 1) * (1 - urgency()) * (endedMs - startMs));
      const leftMs = endedMs + pauseMs - clock.now();
      if (leftMs < 1) return;
      await sleep(clock, Math.min(RECONSIDER_MS, leftMs), patience);
    }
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
    this.stored.push({ ...written, ...segment.packing, moves });
    segments.remember({ ...segment.packing, blob: written.blob }, segment.sizes);
  }
}
