// The memory of a volume's segments, which follows its share of the node's budget.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { blockBytesFor } from '../../pool/stripes/write.js';
import { writeBufferSizeOf } from '../../protocol/write-buffer-size.js';
import { at } from '../../system/collections.js';
import { free, isIdle } from '../../system/memory.js';

/** Hands out the memory of whole stripes, and keeps some for reuse. */
export class SegmentMemory {
  /** The most bytes that a segment can hold, extents included. */
  readonly capacityBytes: number;
  readonly stripeBytes: number;
  private readonly mostSegments: number;
  private readonly spare: Buffer[] = [];

  /** `shareBytes` gives what the volume's segments may take together. */
  constructor(
    readonly code: { n: number; k: number },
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
