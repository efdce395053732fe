// A segment in memory: pages in the order they were written, to become one stripe that ends with their extents.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { blockBytesFor } from '../../pool/stripes/write.js';
import { writeBufferSizeOf } from '../../protocol/write-buffer-size.js';
import { assert } from '../../system/assert.js';
import { at } from '../../system/collections.js';
import { free, isIdle } from '../../system/memory.js';
import { encodeExtents, EXTENT_BYTES, MAX_COUNT, STRIDE_PAGES, type Extent } from '../map/extents.js';

const MAX_EXTENTS = 16_384;
/** A segment that starts small takes all its memory once it passes this. */
const SMALL_BYTES = 1 << 20;

/** A segment that is stored as a stripe. */
export interface Sealed {
  readonly blob: Blob;
  readonly pages: number;
}

/** Hands out the memory of whole stripes, and keeps some for reuse. */
export class SegmentMemory {
  /** The most bytes that a segment can hold, extents included. */
  readonly capacityBytes: number;
  readonly stripeBytes: number;
  private readonly mostSegments: number;
  private readonly spare: Buffer[] = [];

  /** `shareBytes` gives what the volume's segments may take together. */
  constructor(
    private readonly code: { n: number; k: number },
    blockBytes: number,
    private readonly shareBytes = () => Infinity,
  ) {
    const backlog = writeBufferSizeOf(code, blockBytes);
    this.capacityBytes = code.k * backlog.blockBytes;
    this.stripeBytes = code.n * backlog.blockBytes;
    this.mostSegments = backlog.segments;
  }

  /**
   * How many segments with data may be open or being sealed at once. A small share goes to one, since a stripe costs much
   * the same however short, and the many other busy volumes keep the disks at work meanwhile.
   */
  get maxSegments(): number {
    const stripes = this.shareBytes() / this.stripeBytes;
    return stripes < 1 / 2 ? 1 : Math.max(2, Math.min(this.mostSegments, Math.floor(stripes)));
  }

  /** The capacity that the share leaves to each of them. */
  get allowedBytes(): number {
    const { n, k } = this.code;
    const pages = Math.floor(this.shareBytes() / this.maxSegments / n / PAGE_BYTES);
    return Math.min(this.capacityBytes, Math.max(1, pages) * k * PAGE_BYTES);
  }

  capacityOf(memory: Buffer): number {
    return (memory.length / this.code.n) * this.code.k;
  }

  take(capacityBytes: number): Buffer {
    const bytes = blockBytesFor(capacityBytes, this.code.k) * this.code.n;
    const index = this.spare.findIndex(({ length }) => length === bytes);
    return index < 0 ? Buffer.allocUnsafeSlow(bytes) : at(this.spare.splice(index, 1), 0);
  }

  /** Memory that a connection or a thread is still reading is not reused, but freed once that has ended. */
  give(memory: Buffer): void {
    for (const each of [...this.spare.splice(0), memory]) {
      if (this.capacityOf(each) === this.allowedBytes && isIdle(each)) this.spare.push(each);
      else free(each);
    }
  }

  /** Lets the memory of an idle volume go. */
  shrink(): void {
    free(...this.spare.splice(0));
  }
}

export interface SegmentOptions {
  /** By default it follows the volume's share of memory. */
  readonly capacityBytes?: number;
  /** It takes memory as it fills, at the cost of copying its first pages. */
  readonly startsSmall?: boolean;
}

export class Segment {
  readonly extents: Extent[] = [];
  pages = 0;
  private memory?: Buffer;
  private phase: 'open' | 'finished' | 'released' = 'open';

  constructor(
    readonly number: number,
    private readonly supply: SegmentMemory,
    private readonly options: SegmentOptions = {},
  ) {}

  get isFull(): boolean {
    return this.roomPagesIn(this.capacityBytes) < 1 || this.extents.length >= MAX_EXTENTS;
  }

  private get capacityBytes(): number {
    return this.options.capacityBytes ?? this.supply.allowedBytes;
  }

  private roomPagesIn(capacityBytes: number): number {
    return Math.floor((capacityBytes - (this.extents.length + 1) * EXTENT_BYTES) / PAGE_BYTES) - this.pages;
  }

  /** Takes as many of the pages as fit. With no data they are zeros. */
  add(page: number, pageCount: number, data?: Buffer): Extent {
    assert(this.phase === 'open', 'a segment does not change once it is being stored');
    // It had room for a page when it was last found not to be full, though the share may have shrunk since.
    const roomPages = Math.max(1, this.roomPagesIn(this.capacityBytes));
    const extent = data
      ? { page, pageCount: Math.min(pageCount, roomPages), address: this.number * STRIDE_PAGES + this.pages }
      : { page, pageCount: Math.min(pageCount, MAX_COUNT), address: 0 };
    if (data) {
      const memory = this.memoryFor((this.pages + extent.pageCount) * PAGE_BYTES);
      data.copy(memory, this.pages * PAGE_BYTES, 0, extent.pageCount * PAGE_BYTES);
      this.pages += extent.pageCount;
    }
    this.extents.push(extent);
    return extent;
  }

  /** Outgrown memory is left to the garbage collector, since views of it may still be in use. */
  private memoryFor(bytes: number): Buffer {
    const { memory, supply, capacityBytes } = this;
    if (memory && supply.capacityOf(memory) >= bytes) return memory;
    const isSmall = this.options.startsSmall && bytes <= SMALL_BYTES;
    const larger = supply.take(Math.max(bytes, isSmall ? Math.min(2 * bytes, capacityBytes) : capacityBytes));
    memory?.copy(larger, 0, 0, this.pages * PAGE_BYTES);
    return (this.memory = larger);
  }

  /** A view of the segment's memory, valid only until the segment is released. */
  dataOf({ address, pageCount }: Omit<Extent, 'page'>): Buffer {
    assert(this.phase !== 'released', 'a segment is not read after its memory has been given back');
    const startByte = (address % STRIDE_PAGES) * PAGE_BYTES;
    return (address > 0 && this.memory?.subarray(startByte, startByte + pageCount * PAGE_BYTES)) || Buffer.alloc(0);
  }

  /** Writes the extents after the pages. The first `bytes` of `memory` are then the stripe's data, if there is any. */
  finish(): { memory: Buffer; bytes: number } | undefined {
    assert(this.phase === 'open', 'a segment is stored once');
    this.phase = 'finished';
    if (!this.memory) return undefined;
    const summary = encodeExtents(this.extents.filter(({ address }) => address > 0));
    const bytes = this.pages * PAGE_BYTES + summary.length;
    const mostBytes = this.options.capacityBytes ?? this.supply.capacityBytes;
    assert(bytes <= mostBytes, "a segment's pages and extents fit in its stripe");
    const memory = this.memoryFor(bytes);
    summary.copy(memory, this.pages * PAGE_BYTES);
    return { memory, bytes };
  }

  release(): void {
    if (this.memory) this.supply.give(this.memory);
    this.memory = undefined;
    this.phase = 'released';
  }
}
