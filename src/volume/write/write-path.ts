// The write path, which only Device calls. A write from nbd/commands.ts (under a pod, by way of
// csi/engine-host/served-device.ts) goes:
//
//   1. WritePath.write            bytes are cut into pages, and packed        this file, frames/packer.ts
//   2. WriteBuffer.put            into the open segment and the map           write-buffer.ts
//   3. SegmentFile.save           into a local file; the write is answered    local-files.ts
//   4. WriteBuffer.flush          on a flush, into the journal                journal/journal.ts
//   5. WriteBuffer.seal           a full or old segment becomes a stripe      stripe-writer.ts
//   6. Checkpointer.checkpoint    the map is stored, and the journal trimmed  map/checkpointer.ts
//   7. ListPublisher.publish      agents learn which stripes may be deleted   space/list-publisher.ts
//
// Steps 6 and 7 are loops in engine.ts. An answered write survives a restart of the engine, and a flushed one the loss
// of this node and of a zone.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { Fault, faultOf } from '../../system/fault.js';
import { free } from '../../system/memory.js';
import { withoutFirst } from '../frames/frames.js';
import type { Packed } from '../frames/packer.js';
import type { Parts } from '../parts.js';
import type { ReadPath } from '../read/read-path.js';
import type { WriteBuffer } from './write-buffer.js';

const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);
/** How far ahead a write is searched for the place where data turns into zeros, or the reverse. */
const SCAN_PAGES = 256;

const poolIsFull = () => new Fault('NoSpace', 'the pool is full');

const isZeroPage = (data: Buffer, offsetBytes: number) =>
  data[offsetBytes] === 0 &&
  data[offsetBytes + PAGE_BYTES - 1] === 0 &&
  data.compare(ZERO_PAGE, 0, PAGE_BYTES, offsetBytes, offsetBytes + PAGE_BYTES) === 0;

/** Offsets and lengths are in bytes. */
export class WritePath {
  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    private readonly readPath: ReadPath,
  ) {}

  async write(offsetBytes: number, data: Buffer): Promise<void> {
    this.parts.deviceState.admit('write', offsetBytes, data.length);
    if (this.parts.stripeWriter.isPoolFull) throw poolIsFull();
    await this.writeRange(offsetBytes, data.length, data);
  }

  async zero(offsetBytes: number, lengthBytes: number, isAdvice: boolean): Promise<void> {
    const { deviceState, stripeWriter } = this.parts;
    deviceState.admit('write', offsetBytes, lengthBytes);
    const { sizeBytes } = deviceState;
    // The last page's bytes past the end of the volume are zero already, so that page can be zeroed whole.
    const endByte =
      offsetBytes + lengthBytes === sizeBytes && lengthBytes > 0
        ? pagesIn(sizeBytes) * PAGE_BYTES
        : offsetBytes + lengthBytes;
    if (!stripeWriter.isPoolFull) return this.writeRange(offsetBytes, endByte - offsetBytes);
    // Zeroing a part of a page rewrites the rest of it, which would spend the full pool's reserve.
    const [startPage, endPage] = [pagesIn(offsetBytes), Math.floor(endByte / PAGE_BYTES)];
    if (!isAdvice && lengthBytes > 0 && (endPage - startPage) * PAGE_BYTES !== endByte - offsetBytes)
      throw poolIsFull();
    if (endPage > startPage) await this.writeRange(startPage * PAGE_BYTES, (endPage - startPage) * PAGE_BYTES);
  }

  async flush(): Promise<void> {
    this.parts.deviceState.admit('flush');
    await this.writeBuffer.flush();
  }

  /** Writes that waited on a pool with no room would keep the server from reading the trim that could make some. */
  private async awaitRoomForData(): Promise<void> {
    const { context, deviceState, stripeWriter } = this.parts;
    const isHopeless = () => stripeWriter.isPoolFull && stripeWriter.isOutOfReserve;
    await deviceState.whileWriting(context.until(() => this.writeBuffer.hasRoom || isHopeless()));
    if (!this.writeBuffer.hasRoom && isHopeless()) throw poolIsFull();
  }

  /** Without `data`, it writes zeros. */
  private async writeRange(offsetBytes: number, lengthBytes: number, data?: Buffer): Promise<void> {
    const { context, packer, throttle } = this.parts;
    packer.expectUnlocked();
    const saves: Promise<unknown>[] = [];
    for (let doneBytes = 0; doneBytes < lengthBytes;) {
      const [page, skipBytes] = [
        Math.floor((offsetBytes + doneBytes) / PAGE_BYTES),
        (offsetBytes + doneBytes) % PAGE_BYTES,
      ];
      const rest = data?.subarray(doneBytes);
      if (skipBytes > 0 || lengthBytes - doneBytes < PAGE_BYTES) {
        const piece = (rest ?? ZERO_PAGE).subarray(0, Math.min(PAGE_BYTES - skipBytes, lengthBytes - doneBytes));
        while (!(await this.readPath.retrying(() => this.patchPage(page, skipBytes, piece))));
        doneBytes += piece.length;
        continue;
      }
      // Pages of zeros take no space, however they were written.
      const [wholePages, zeros] = [Math.floor((lengthBytes - doneBytes) / PAGE_BYTES), !rest || isZeroPage(rest, 0)];
      let pages = rest ? 1 : wholePages;
      while (rest && pages < Math.min(wholePages, SCAN_PAGES) && isZeroPage(rest, pages * PAGE_BYTES) === zeros)
        pages++;
      const packing = rest && !zeros ? packer.pack(page, rest.subarray(0, pages * PAGE_BYTES)) : undefined;
      const frames = packing instanceof Promise ? await packing : packing;
      const held = frames && throttle.admit(frames.bytes.length);
      if (held) await held;
      await this.put(page, pages, frames, saves);
      free(frames?.room);
      doneBytes += pages * PAGE_BYTES;
    }
    await Promise.all(saves);
    context.signal.throwIfAborted();
  }

  /** Adds to `saves` what the write must wait for. Those fail only when the run has ended, which the caller checks. */
  private async put(page: number, pages: number, frames: Packed | undefined, saves: Promise<unknown>[]): Promise<void> {
    const { context, deviceState } = this.parts;
    const hasRoom = () => (frames ? this.writeBuffer.hasRoom : this.writeBuffer.hasRoomForZeros);
    for (const endPage = page + pages; page < endPage;) {
      // Nothing is awaited between the last check for room and the put, or another write could take the room.
      while (!hasRoom()) await (frames ? this.awaitRoomForData() : context.until(hasRoom));
      deviceState.expectServing();
      const { extent, saved } = this.writeBuffer.put(page, endPage - page, frames);
      saves.push(saved.catch(faultOf));
      page += extent.pageCount;
      if (frames && page < endPage) frames = { ...frames, ...withoutFirst(frames, extent.pageCount) };
    }
  }

  /**
   * Reads a page, changes a part of it and writes it back. False if it must be repeated: another write came between.
   */
  private async patchPage(page: number, skipBytes: number, piece: Buffer): Promise<boolean> {
    const { deviceState, map, packer } = this.parts;
    const changed = map.startTracking();
    try {
      const content = await this.readPath.readPages(page, page + 1);
      content.set(piece, skipBytes);
      const frames = isZeroPage(content, 0) ? undefined : await packer.pack(page, content);
      await this.awaitRoomForData();
      // Nothing is awaited between this check and the put, or a newer write of the page could be undone.
      if (changed.within(page, page + 1).length > 0 || !this.writeBuffer.hasRoom) return false;
      deviceState.expectServing();
      await this.writeBuffer.put(page, 1, frames).saved;
      return true;
    } finally {
      map.stopTracking(changed);
    }
  }
}
