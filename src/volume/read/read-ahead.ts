// Reads of sealed segments. A read that starts where an earlier one ended also fetches ahead, within its last block.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { Lru } from '../../system/collections.js';
import { faultOf, type Fault } from '../../system/fault.js';
import { free } from '../../system/memory.js';
import type { BlobReader } from './blob-reader.js';

const MAX_AHEAD_BYTES = 1 << 20;
const MAX_STREAMS = 8;

/** A range of a blob's bytes, freed when its last user leaves. Blobs never change, so it cannot go stale. */
interface Window {
  readonly startByte: number;
  readonly endByte: number;
  readonly parts: Promise<Buffer[] | Fault>;
  users: number;
}

function slice(parts: readonly Buffer[], startByte: number, endByte: number): Buffer[] {
  return parts.map((part) => {
    const own = part.subarray(Math.max(0, startByte), Math.max(0, endByte));
    [startByte, endByte] = [startByte - part.length, endByte - part.length];
    return own;
  });
}

export class ReadAhead {
  /** The window of each recent read, by the position where the read ended. An entry counts as a user of its window. */
  private readonly ends = new Lru<string, Window>(MAX_STREAMS, (window) => this.leave(window));

  /** `mostBytes` gives what all the windows may take together. */
  constructor(
    private readonly blobs: BlobReader,
    private readonly mostBytes = () => Infinity,
  ) {}

  clear(): void {
    this.ends.clear();
  }

  /** The parts that `use` is given are freed when it returns. */
  async read(blob: Blob, offsetBytes: number, lengthBytes: number, use: (parts: Buffer[]) => void): Promise<void> {
    const keyAt = (positionBytes: number) => `${blob.owner}/${blob.run}/${blob.seq}/${positionBytes}`;
    const endByte = offsetBytes + lengthBytes;
    const last = this.ends.get(keyAt(offsetBytes));
    const windows = last && last.endByte > offsetBytes ? [last] : [];
    let newest = windows[0];
    if (!newest || newest.endByte < endByte) {
      const ahead = Math.min(
        // Only whole pages are fetched ahead, since a buffer that ends within a page could not be freed.
        Math.max(endByte, blob.bytes - (blob.bytes % PAGE_BYTES)),
        Math.ceil(endByte / blob.blockBytes) * blob.blockBytes,
        endByte +
          Math.min(
            MAX_AHEAD_BYTES,
            8 * lengthBytes,
            Math.floor(this.mostBytes() / MAX_STREAMS / PAGE_BYTES) * PAGE_BYTES,
          ),
      );
      // Agents send whole pages, and the rest of the last may hold the next read's frames.
      const startByte = newest?.endByte ?? offsetBytes - (offsetBytes % PAGE_BYTES);
      const stopByte = Math.min(blob.bytes, pagesIn(last ? ahead : endByte) * PAGE_BYTES);
      windows.push(
        (newest = {
          startByte,
          endByte: stopByte,
          parts: this.blobs.readParts(blob, startByte, stopByte - startByte).catch(faultOf),
          users: 0,
        }),
      );
    }
    // A window that is used up is remembered without its bytes, so that the next read still counts as sequential.
    const next =
      newest.endByte > endByte ? newest : { startByte: endByte, endByte, parts: Promise.resolve([]), users: 0 };
    for (const window of [...windows, next]) window.users++;
    this.ends.delete(keyAt(offsetBytes));
    this.ends.set(keyAt(endByte), next);
    try {
      const found: Buffer[][] = [];
      for (const { startByte, parts } of windows) {
        const fetched = await parts;
        if (Array.isArray(fetched)) found.push(slice(fetched, offsetBytes - startByte, endByte - startByte));
        else if (!last) throw fetched;
      }
      // A window may have failed only for bytes beyond this read, so the exact range gets a try of its own.
      use(found.length === windows.length ? found.flat() : await this.blobs.readParts(blob, offsetBytes, lengthBytes));
    } finally {
      for (const window of windows) this.leave(window);
    }
  }

  private leave(window: Window): void {
    if (--window.users === 0) void window.parts.then((parts) => Array.isArray(parts) && free(...parts));
  }
}
