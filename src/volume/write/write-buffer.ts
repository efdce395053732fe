// A volume's unsealed segments. Pages gather in the open one, segments are sealed as stripes in order, and a flush
// copies to the journal whatever is not sealed yet.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { assert } from '../../system/assert.js';
import { sleep } from '../../system/clock.js';
import { at, sum } from '../../system/collections.js';
import { isFault } from '../../system/fault.js';
import type { Packed } from '../frames/packer.js';
import { dataBytesOf, fillRecord, sealRecord } from '../journal/records.js';
import type { ReplayedSegment } from '../journal/replay.js';
import type { Extent } from '../map/extents.js';
import type { Parts } from '../parts.js';
import type { Tuning } from '../tuning.js';
import type { SegmentFile } from './local-files.js';
import { Segment } from './segment.js';

/** The most segments in memory, counting those that hold only zeros. */
const MAX_HELD_SEGMENTS = 256;
/** An extent is cut to this, so that every journal record fits in a frame. */
const RECORD_PAGES = 256;
/** A flush waits this long for a large segment's seal, which would spare it copying that segment to the journal. */
const SEAL_WAIT_MS = 400;

interface Unsealed {
  readonly segment: Segment;
  readonly file?: SegmentFile;
  /** How many of the segment's extents have been appended to the journal. */
  journaledExtents: number;
}

export class WriteBuffer {
  private open?: Unsealed;
  /** By number, the open segment last. A segment leaves when its seal is appended to the journal. */
  private readonly unsealed: Unsealed[] = [];
  /** The segments in memory, by number. A segment leaves when its seal is committed. */
  private readonly held = new Map<number, Segment>();
  private cancelTimer?: () => void;
  /** Whether the last segment was sealed for being full, so that the next is likely to be. */
  private wasFilled = false;

  constructor(
    private readonly parts: Parts,
    public nextSegment: number,
  ) {
    void parts.context.ended.then(async () => {
      this.cancelTimer?.();
      for (const { file } of this.unsealed) await file?.close();
    });
  }

  /** Flushed bytes that no stripe has yet. */
  get journalOnlyBytes(): number {
    const journaled = this.unsealed.flatMap(({ segment, journaledExtents }) =>
      segment.extents.slice(0, journaledExtents),
    );
    return sum(journaled.map(dataBytesOf));
  }

  get hasOpenSegment(): boolean {
    return this.open !== undefined;
  }

  /** Whether it has only an open segment, if that, and one that is not yet worth a stripe. */
  get holdsOnlyTrickle(): boolean {
    const { open, held, parts } = this;
    return held.size <= Number(!!open) && (open?.segment.pages ?? 0) * PAGE_BYTES < parts.tuning.trickleBytes;
  }

  get hasUnsealedZeros(): boolean {
    return this.unsealed.some(({ segment }) => segment.extents.some(({ address }) => address === 0));
  }

  get hasRoom(): boolean {
    const { memory, tuning } = this.parts;
    const withData = () => [...this.held.values()].filter(({ pages }) => pages > 0).length;
    return this.isWithin(tuning) && (!!this.open?.segment.pages || withData() < memory.maxSegments);
  }

  /** Zeros take next to no memory, so a trim goes on while data waits for room in the pool, whatever the share. */
  get hasRoomForZeros(): boolean {
    return this.isWithin(this.parts.share.given);
  }

  inMemory(number: number): Segment | undefined {
    return this.held.get(number);
  }

  /**
   * Takes as many of the pages as fit, and makes them readable at once. Without `frames` they are zeros. The write may be
   * answered when `saved` resolves.
   */
  put(page: number, pages: number, frames?: Packed): { extent: Extent; saved: Promise<void> } {
    const { context, map, memory, packer, share, tuning } = this.parts;
    context.signal.throwIfAborted();
    assert(this.hasRoomForZeros, 'a write waits for room in the write buffer');
    const { compression } = frames ?? packer;
    // A segment has one setting, by which compaction finds what is left of an earlier one.
    if (frames && this.open && this.open.segment.compression !== compression) this.sealOpenSegment();
    this.open ??= this.admit(new Segment(this.nextSegment++, memory, { startsSmall: !this.wasFilled, compression }), 0);
    this.cancelTimer ??= context.system.clock.after(tuning.sealAfterMs, () => this.protect());
    const { segment, file } = this.open;
    const extent = segment.add(page, frames ? Math.min(pages, RECORD_PAGES) : pages, frames);
    assert(extent.pageCount > 0, 'the open segment has room for a page');
    map.set(extent);
    // If the local disk fails, only the journal can carry the write across a restart.
    const saved = file
      ?.save()
      .catch((error: unknown) => (isFault(error) ? this.flush() : Promise.reject(error as Error)));
    if (segment.isFull || !this.holdsOnlyTrickle) share.setBusy('writers', true);
    if (segment.isFull) this.sealOpenSegment();
    return { extent, saved: saved ?? Promise.resolve() };
  }

  /** Resolves once committed journal records cover every write so far, with its data or with its stripe. */
  async flush(): Promise<void> {
    const { context, journal } = this.parts;
    const wanted = this.unsealed.map((each) => ({ each, endIndex: each.segment.extents.length }));
    const bulky = this.unsealed.findLast(
      (each) =>
        each !== this.open &&
        sum(each.segment.extents.slice(each.journaledExtents).map(dataBytesOf)) > RECORD_PAGES * PAGE_BYTES,
    );
    if (bulky) {
      const sealed = new AbortController();
      await Promise.race([
        this.sealedBelow(bulky.segment.number + 1),
        sleep(context.system.clock, SEAL_WAIT_MS, sealed.signal),
      ]).finally(() => sealed.abort());
    }
    context.signal.throwIfAborted();
    for (const { each, endIndex } of wanted) {
      while (each.journaledExtents < endIndex && this.unsealed.includes(each)) {
        const startIndex = each.journaledExtents;
        for (let bytes = 0; each.journaledExtents < endIndex && bytes < RECORD_PAGES * PAGE_BYTES;)
          bytes += dataBytesOf(at(each.segment.extents, each.journaledExtents++));
        journal.append(fillRecord(each.segment, startIndex, each.journaledExtents));
      }
    }
    await journal.commit();
  }

  /** Starts the seal and returns. The next write opens a new segment. */
  sealOpenSegment(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    this.wasFilled = this.open?.segment.isFull ?? false;
    if (this.open) this.parts.context.background(this.seal(this.open));
    this.open = undefined;
  }

  /** Starts to seal the segments that the last run left. Their local files stay until the seals are committed. */
  async sealReplayed(replayed: readonly ReplayedSegment[]): Promise<void> {
    const { context, local } = this.parts;
    await local?.keepWrites(replayed.map(({ segment }) => segment.number));
    for (const { segment, journaledExtents } of replayed)
      context.background(this.seal(this.admit(segment, journaledExtents)));
  }

  /** Resolves once the seal of every segment below the number has been appended to the journal. */
  sealedBelow(number: number): Promise<void> {
    return this.parts.context.until(() => (this.unsealed[0]?.segment.number ?? number) >= number);
  }

  private isWithin({ maxTailBytes, maxRecentExtents }: Tuning): boolean {
    const { journal, map } = this.parts;
    const isBounded = !!this.open || this.held.size < MAX_HELD_SEGMENTS;
    return isBounded && journal.bytes < maxTailBytes && map.recent.size < maxRecentExtents;
  }

  /** Takes writes that no client has flushed off this node. The checkpointer seals a trickle, once that is old. */
  private protect(): void {
    const { context, tuning } = this.parts;
    this.cancelTimer = undefined;
    if ((this.open?.segment.pages ?? 0) * PAGE_BYTES >= tuning.trickleBytes) this.sealOpenSegment();
    else context.background(this.flush());
  }

  private async seal({ segment, file }: Unsealed): Promise<void> {
    const { context, stripeWriter, liveSet, journal, sealedSegments, segments } = this.parts;
    const draft = liveSet.openDraft();
    try {
      const { blob } = (await stripeWriter.writeSegment(draft, segment, this)) ?? {};
      await this.sealedBelow(segment.number);
      // Nothing is awaited from here to the shift: a flush must find the segment unsealed, or its seal in the journal.
      assert(this.unsealed[0]?.segment === segment, 'segments are sealed in the order of their numbers');
      if (blob) {
        const sealed = { ...segment.packing, blob };
        sealedSegments.set(segment.number, sealed);
        segments.remember(sealed, segment.sizes);
      }
      journal.append(sealRecord(segment, blob));
      this.unsealed.shift();
      context.changes.notify();
    } finally {
      liveSet.closeDraft(draft);
    }
    await journal.commit();
    await file?.remove();
    this.held.delete(segment.number);
    segment.release();
    context.changes.notify();
  }

  private admit(segment: Segment, journaledExtents: number): Unsealed {
    assert(segment.number > (this.unsealed.at(-1)?.segment.number ?? -1), 'segment numbers only go up');
    const unsealed = {
      segment,
      journaledExtents,
      file: this.parts.local?.writesOf(segment, this.parts.share.inlineWrites),
    };
    this.unsealed.push(unsealed);
    this.held.set(segment.number, segment);
    return unsealed;
  }
}
