// Where a segment's frames lie in its stripe. They follow each other, but one that would cross from a block into the next
// starts in the next, so that a page is read from one agent. Their sizes and the blocks' length thus give all places.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { joined } from '../../pool/agents.js';
import { blockBytesFor } from '../../pool/stripes/write.js';
import { assert } from '../../system/assert.js';
import { at } from '../../system/collections.js';
import { frameBytesOf, PLAIN, plainSizes, totalBytesOf, type Frames, type ScatteredFrames } from './frames.js';

/** The place of one frame in so many is kept, and the others are counted from there. */
const MARK_FRAMES = 64;

/** Consecutive bytes of a stripe's data, from `startByte` on. */
export interface Stretch {
  readonly startByte: number;
  readonly parts: readonly Buffer[];
}

/** Adds to `pieces` views of this range of the stripe's data. */
function addViews({ startByte, parts }: Stretch, fromByte: number, endByte: number, pieces: Buffer[]): void {
  let [offsetBytes, leftBytes] = [fromByte - startByte, endByte - fromByte];
  for (const part of parts) {
    const bytes = Math.min(leftBytes, part.length - offsetBytes);
    if (bytes > 0) pieces.push(part.subarray(offsetBytes, offsetBytes + bytes));
    leftBytes -= Math.max(0, bytes);
    offsetBytes = Math.max(0, offsetBytes - part.length);
  }
  assert(leftBytes === 0, 'a read of a stripe returns all the bytes that were asked for');
}

export class Layout {
  count = 0;
  /** Where the last frame ends. */
  endByte = 0;
  /** Without the gaps. */
  frameBytes = 0;
  isPlain = true;
  private room: Uint8Array = new Uint8Array(0);
  /** Where the frame before each marked one ends. */
  private readonly marks: number[] = [];

  constructor(readonly blockBytes: number) {}

  /** It keeps `sizes`, and writes to it no other values than it has. */
  static of(sizes: Uint8Array, blockBytes: number): Layout {
    const layout = new Layout(blockBytes);
    layout.room = sizes;
    for (const size of sizes) layout.append(size);
    return layout;
  }

  /** For reading alone. */
  static plain(pages: number, blockBytes: number): Layout {
    const layout = new Layout(blockBytes);
    [layout.room, layout.count] = [plainSizes(pages), pages];
    layout.endByte = layout.frameBytes = pages * PAGE_BYTES;
    return layout;
  }

  /** With the shortest blocks of which `k` hold the frames, and so many bytes after them. */
  static fitting(sizes: Uint8Array, afterBytes: number, k: number): Layout {
    for (let blockBytes = blockBytesFor(totalBytesOf(sizes) + afterBytes, k); ; blockBytes += PAGE_BYTES) {
      const layout = Layout.of(sizes, blockBytes);
      if (layout.endByte + afterBytes <= k * blockBytes) return layout;
    }
  }

  get sizes(): Uint8Array {
    return this.room.subarray(0, this.count);
  }

  /** Where a frame of this length starts if the one before it ends at `afterByte`. One that no block could hold crosses. */
  placeOf(lengthBytes: number, afterByte = this.endByte): number {
    const leftBytes = this.blockBytes - (afterByte % this.blockBytes);
    return lengthBytes > leftBytes && lengthBytes <= this.blockBytes ? afterByte + leftBytes : afterByte;
  }

  append(size: number): void {
    this.makeRoom(this.count + 1);
    if (this.count % MARK_FRAMES === 0) this.marks.push(this.endByte);
    const lengthBytes = frameBytesOf(size);
    this.room[this.count++] = size;
    this.endByte = this.placeOf(lengthBytes) + lengthBytes;
    this.frameBytes += lengthBytes;
    this.isPlain &&= size === PLAIN;
  }

  /** To a layout that is plain. */
  appendPlain(frames: number): void {
    const count = this.count + frames;
    this.makeRoom(count);
    this.room.fill(PLAIN, this.count, count);
    while (this.marks.length * MARK_FRAMES < count) this.marks.push(this.marks.length * MARK_FRAMES * PAGE_BYTES);
    [this.count, this.endByte, this.frameBytes] = [count, count * PAGE_BYTES, count * PAGE_BYTES];
  }

  private makeRoom(frames: number): void {
    if (frames <= this.room.length) return;
    const larger = new Uint8Array(Math.max(MARK_FRAMES, frames, 2 * this.count));
    larger.set(this.room);
    this.room = larger;
  }

  /** Past the last frame, it is where that ends. */
  startOf(frame: number): number {
    assert(frame <= this.count, 'a segment has the frame that is asked for');
    if (this.isPlain) return frame * PAGE_BYTES;
    if (frame === this.count) return this.endByte;
    let afterByte = at(this.marks, Math.floor(frame / MARK_FRAMES));
    for (let index = frame - (frame % MARK_FRAMES); ; index++) {
      const lengthBytes = frameBytesOf(this.room[index] ?? 0);
      const startByte = this.placeOf(lengthBytes, afterByte);
      if (index === frame) return startByte;
      afterByte = startByte + lengthBytes;
    }
  }

  /** These frames, as views of the stretch. */
  locate(first: number, count: number, stretch: Stretch): ScatteredFrames {
    const pieces: Buffer[] = [];
    for (const { startByte, endByte } of this.runsOf(first, count)) addViews(stretch, startByte, endByte, pieces);
    return { pieces, sizes: this.room.subarray(first, first + count) };
  }

  /** The same side by side. That is a view of the stretch where it can be, and otherwise a copy. */
  gather(first: number, count: number, stretch: Stretch): Frames {
    const { pieces, sizes } = this.locate(first, count, stretch);
    return { bytes: joined(pieces), sizes };
  }

  /** Copies the frames from `first` on to their places. `zerosFrom` is where the one before them ends. */
  scatter(first: number, bytes: Buffer, zerosFrom: number, memory: Buffer): void {
    let takenBytes = 0;
    for (const { startByte, endByte } of this.runsOf(first, this.count - first)) {
      // A gap would otherwise store whatever the process had in that memory.
      if (startByte > zerosFrom) memory.fill(0, zerosFrom, startByte);
      takenBytes += bytes.copy(memory, startByte, takenBytes, takenBytes + endByte - startByte);
      zerosFrom = endByte;
    }
  }

  /** The ranges that these frames fill with no gap. */
  private runsOf(first: number, count: number): { startByte: number; endByte: number }[] {
    assert(first + count <= this.count, 'a segment has the frames that are asked for');
    const firstByte = this.startOf(first);
    if (this.isPlain) return [{ startByte: firstByte, endByte: firstByte + count * PAGE_BYTES }];
    let run = { startByte: firstByte, endByte: firstByte };
    const runs = [run];
    for (const size of this.room.subarray(first, first + count)) {
      const startByte = this.placeOf(frameBytesOf(size), run.endByte);
      if (startByte > run.endByte) runs.push((run = { startByte, endByte: startByte }));
      run.endByte += frameBytesOf(size);
    }
    return runs;
  }
}
