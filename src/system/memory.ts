// Large buffers: placed for direct I/O, and freed by hand.
import { syscalls } from './native.js';

const ALIGNMENT = 4096;

/** From this length on, a buffer is aligned, and so can be written past the page cache. */
const LARGE_BYTES = 64 << 10;

/** The memory of large buffers, each of which is a page longer than its buffer. */
const padded = new WeakSet<ArrayBufferLike>();

/** Memory that `free` leaves to the collector. */
const spared = new WeakSet<ArrayBufferLike>();

/** For buffers that a system call goes on using after its caller has given up on it. */
export function spare(buffers: readonly Uint8Array[]): void {
  for (const { buffer } of buffers) spared.add(buffer);
}

/** Its content is whatever was there. */
export function allocate(length: number): Buffer {
  if (length < LARGE_BYTES) return Buffer.allocUnsafe(length);
  const memory = Buffer.allocUnsafeSlow(length + ALIGNMENT);
  const start = syscalls.bytesToPage(memory);
  padded.add(memory.buffer);
  return memory.subarray(start, start + length);
}

/**
 * Frees large buffers now, and leaves them empty. Left to the collector, they cost it a full pass for every
 * few MiB moved. Nothing may use them again, and no read, write or kernel call on them may be unfinished.
 */
export function free(...buffers: readonly (Uint8Array | undefined)[]): void {
  for (const each of buffers)
    if (each && each.length > Buffer.poolSize && isWhole(each) && !spared.has(each.buffer)) detach(each.buffer);
}

/** A slice may share its memory with others. */
const isWhole = ({ length, buffer }: Uint8Array) => length + (padded.has(buffer) ? ALIGNMENT : 0) === buffer.byteLength;

/** After Node.js 20, detaching memory that is marked untransferable aborts the process, where `transfer` throws. */
function detach(memory: ArrayBufferLike & { transfer?: (length: number) => unknown }): void {
  try {
    if (memory.transfer) memory.transfer(0);
    else syscalls.detach(memory);
  } catch {
    // It is left to the collector.
  }
}
