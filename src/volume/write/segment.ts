// A segment in memory: frames in the order they were written, to become one stripe that ends with their extents.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob, Compression } from '../../crds/volume.js';
import { blockBytesFor } from '../../pool/stripes/write.js';
import { assert } from '../../system/assert.js';
import { arePlain, frameBytesOf, LARGEST_FRAME_BYTES, type Frames, type ScatteredFrames } from '../frames/frames.js';
import { Layout } from '../frames/layout.js';
import { encodeExtents, EXTENT_BYTES, MAX_COUNT, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { SegmentMemory } from './segment-memory.js';

const MAX_EXTENTS = 16_384;
const MAX_PAGES = STRIDE_PAGES - 1;
/** A segment that starts small takes all its memory once it passes this. */
const SMALL_BYTES = 1 << 20;

/** How a segment's pages are stored. */
export interface Packing {
  readonly pages: number;
  /** The setting that its frames were made under, and by default none. */
  readonly compression?: Compression | undefined;
  /** Absent if every frame is plain. The stripe then has no sizes, as in format 1. */
  readonly frameBytes?: number | undefined;
}

/** A segment that is stored as a stripe. */
export interface Sealed extends Packing {
  readonly blob: Blob;
}

export const storedBytesOf = ({ pages, frameBytes }: Packing): number => frameBytes ?? pages * PAGE_BYTES;

/** Whether it is worth joining with others. One that compresses very well is full by its pages. */
export const isShort = (packing: Packing, capacityBytes: number): boolean =>
  storedBytesOf(packing) < capacityBytes / 4 && packing.pages < MAX_PAGES / 4;

export interface SegmentOptions {
  /** By default it follows the volume's share of memory. */
  readonly capacityBytes?: number;
  /** It takes memory as it fills, at the cost of copying its first pages. */
  readonly startsSmall?: boolean;
  readonly compression?: Compression;
}

export class Segment {
  readonly extents: Extent[] = [];
  readonly compression: Compression;
  /** For blocks of the full length, until `finish` finds that shorter ones will do. */
  private layout: Layout;
  private memory?: Buffer;
  private phase: 'open' | 'finished' | 'released' = 'open';

  constructor(
    readonly number: number,
    private readonly supply: SegmentMemory,
    private readonly options: SegmentOptions = {},
  ) {
    this.compression = options.compression ?? 'none';
    this.layout = new Layout(blockBytesFor(options.capacityBytes ?? supply.allowedBytes, supply.code.k));
  }

  /** The capacity that takes frames of these sizes, in so many extents. */
  static capacityFor(sizes: Uint8Array, extents: number, k: number): number {
    return k * Layout.fitting(sizes, sizes.length + (extents + 1) * EXTENT_BYTES, k).blockBytes;
  }

  get pages(): number {
    return this.layout.count;
  }

  get sizes(): Uint8Array {
    return this.layout.sizes;
  }

  get packing(): Packing {
    const { pages, compression, layout } = this;
    const frameBytes = layout.isPlain ? undefined : layout.frameBytes;
    return { pages, compression: compression === 'none' ? undefined : compression, frameBytes };
  }

  /** Both lengths are tried, since in the shortest blocks only the longer frame may cross. */
  get isFull(): boolean {
    const { capacityBytes } = this;
    const hasRoom = this.fits(PAGE_BYTES, capacityBytes) && this.fits(LARGEST_FRAME_BYTES, capacityBytes);
    return !hasRoom || this.extents.length >= MAX_EXTENTS;
  }

  private get capacityBytes(): number {
    const { options, supply, layout } = this;
    return Math.min(options.capacityBytes ?? supply.allowedBytes, supply.code.k * layout.blockBytes);
  }

  private fits(frameBytes: number, capacityBytes: number): boolean {
    const afterBytes = (this.extents.length + 1) * EXTENT_BYTES + this.pages + 1;
    return this.pages < MAX_PAGES && this.layout.placeOf(frameBytes) + frameBytes + afterBytes <= capacityBytes;
  }

  private fitsPlain(pages: number, capacityBytes: number): boolean {
    const [all, summaryBytes] = [this.pages + pages, (this.extents.length + 1) * EXTENT_BYTES];
    return all <= MAX_PAGES && all * (PAGE_BYTES + 1) + summaryBytes <= capacityBytes;
  }

  /** Takes as many of the pages as fit. With no frames they are zeros. */
  add(page: number, pageCount: number, frames?: Frames): Extent {
    assert(this.phase === 'open', 'a segment does not change once it is being stored');
    const address = frames ? this.number * STRIDE_PAGES + this.pages : 0;
    const extent = { page, pageCount: frames ? this.take(frames, pageCount) : Math.min(pageCount, MAX_COUNT), address };
    this.extents.push(extent);
    return extent;
  }

  private take({ bytes, sizes }: Frames, most: number): number {
    const { layout, capacityBytes } = this;
    const { count: first, endByte: usedBytes } = layout;
    const wanted = sizes.subarray(0, most);
    // Plain frames leave no gaps, so there is no need to try each.
    if (layout.isPlain && arePlain(wanted) && this.fitsPlain(wanted.length, capacityBytes))
      layout.appendPlain(wanted.length);
    else
      for (const size of wanted) {
        // It had room for a frame when it was last found not to be full, though the share may have shrunk since.
        if (layout.count > first && !this.fits(frameBytesOf(size), capacityBytes)) break;
        layout.append(size);
      }
    layout.scatter(first, bytes, usedBytes, this.memoryFor(layout.endByte, usedBytes));
    return layout.count - first;
  }

  /** Outgrown memory is left to the garbage collector, since views of it may still be in use. */
  private memoryFor(bytes: number, usedBytes: number): Buffer {
    const { memory, supply, capacityBytes } = this;
    if (memory && supply.capacityOf(memory) >= bytes) return memory;
    const isSmall = this.options.startsSmall && bytes <= SMALL_BYTES;
    const larger = supply.take(Math.max(bytes, isSmall ? Math.min(2 * bytes, capacityBytes) : capacityBytes));
    memory?.copy(larger, 0, 0, usedBytes);
    return (this.memory = larger);
  }

  /** They are views of the segment's memory, so a caller that keeps them over an `await` must hold them. */
  framesOf({ address, pageCount }: Omit<Extent, 'page'>): ScatteredFrames {
    assert(this.phase !== 'released', 'a segment is not read after its memory has been given back');
    const parts = this.memory ? [this.memory] : [];
    return this.layout.locate(address % STRIDE_PAGES, pageCount, { startByte: 0, parts });
  }

  /** Writes the extents after the frames. The first `bytes` of `memory` are then the stripe's data, if there is any. */
  finish(): { memory: Buffer; bytes: number } | undefined {
    assert(this.phase === 'open', 'a segment is stored once');
    this.phase = 'finished';
    if (!this.memory) return undefined;
    const { k } = this.supply.code;
    const summary = encodeExtents(this.extents.filter(({ address }) => address > 0));
    const mostBytes = k * this.layout.blockBytes;
    if (!this.layout.isPlain) this.layOut(this.memory, Layout.fitting(this.sizes, summary.length + this.pages, k));
    const { endByte, isPlain, blockBytes } = this.layout;
    const bytes = isPlain ? endByte + summary.length : k * blockBytes;
    assert(bytes <= mostBytes, "a segment's frames and extents fit in its stripe");
    const memory = this.memoryFor(bytes, endByte);
    summary.copy(memory, endByte);
    if (!isPlain) memory.fill(0, endByte + summary.length, bytes).set(this.sizes, bytes - this.pages);
    return { memory, bytes };
  }

  /** The frames move to new memory, since a thread or a file may still be reading the old. */
  private layOut(old: Buffer, layout: Layout): void {
    if (layout.blockBytes === this.layout.blockBytes) return;
    const { bytes } = this.layout.gather(0, this.pages, { startByte: 0, parts: [old] });
    const memory = this.supply.take(this.supply.code.k * layout.blockBytes);
    layout.scatter(0, bytes, 0, memory);
    [this.layout, this.memory] = [layout, memory];
    this.supply.give(old);
  }

  release(): void {
    if (this.memory) this.supply.give(this.memory);
    this.memory = undefined;
    this.phase = 'released';
  }
}
