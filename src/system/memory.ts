// Large buffers: aligned for direct I/O, and freed explicitly so that the garbage collector has less to do.
import { syscalls } from './native.js';

const ALIGNMENT_BYTES = 4096;

/** From this length on, a buffer is aligned, and so can be written past the page cache. */
const LARGE_BYTES = 64 << 10;

/** The memory of large buffers, each of which is a page longer than its buffer. */
const padded = new WeakSet<ArrayBufferLike>();

/** The buffer is not zeroed. */
export function allocate(lengthBytes: number): Buffer {
  if (lengthBytes < LARGE_BYTES) return Buffer.allocUnsafe(lengthBytes);
  const memory = Buffer.allocUnsafeSlow(lengthBytes + ALIGNMENT_BYTES);
  const startByte = syscalls.bytesToPage(memory);
  padded.add(memory.buffer);
  return memory.subarray(startByte, startByte + lengthBytes);
}

/** How many users hold some memory, and whether `free` was called on it meanwhile. */
interface Hold {
  users: number;
  isFreed: boolean;
}

const held = new WeakMap<ArrayBufferLike, Hold>();
const freed = new WeakSet<ArrayBufferLike>();

/**
 * Frees large buffers now, and leaves them empty. Left to the collector, they cost it a full pass for every few MiB
 * moved. A freed buffer is detached from its memory, so a late use cannot see other bytes. Memory that is held is freed
 * when its last hold is released.
 */
export function free(...buffers: readonly (Uint8Array | undefined)[]): void {
  for (const each of buffers) {
    if (!each || each.length <= Buffer.poolSize || !isWhole(each)) continue;
    const own = held.get(each.buffer);
    if (own) own.isFreed = true;
    else detach(each.buffer);
  }
}

/** A freed buffer is empty, so writing it would succeed and store nothing. */
export function assertNotFreed(buffers: readonly ArrayBufferView[]): void {
  if (buffers.some(({ byteLength, buffer }) => byteLength === 0 && freed.has(buffer)))
    throw new Error('a buffer is used after it was freed');
}

/**
 * Keeps the buffers from being freed or reused until the returned function is called, which must happen once. Anything
 * that goes on using a buffer after returning to its caller, such as a thread or a queue, needs a hold.
 */
export function hold(buffers: readonly ArrayBufferView[]): () => void {
  assertNotFreed(buffers);
  const holds: [ArrayBufferLike, Hold][] = [];
  for (const { buffer: memory } of buffers) {
    if (memory.byteLength <= Buffer.poolSize) continue;
    const own = held.get(memory) ?? { users: 0, isFreed: false };
    if (own.users++ === 0) held.set(memory, own);
    holds.push([memory, own]);
  }
  return () => {
    for (const [memory, own] of holds) {
      if (--own.users > 0) continue;
      held.delete(memory);
      if (own.isFreed) detach(memory);
    }
  };
}

/** Holds the buffers until `use` has ended. */
export async function holding<T>(buffers: readonly ArrayBufferView[], use: () => Promise<T>): Promise<T> {
  const release = hold(buffers);
  try {
    return await use();
  } finally {
    release();
  }
}

/** Bytes in memory that others share. They must not be changed, nor used after `end`. */
export interface Loan {
  readonly parts: readonly Buffer[];
  readonly end: () => void;
}

export const loanOf = (own: Buffer): Loan => ({ parts: [own], end: () => free(own) });

/** Whether nothing holds the buffer. Small ones are not tracked, and never count as idle. */
export const isIdle = ({ buffer }: Buffer): boolean => buffer.byteLength > Buffer.poolSize && !held.has(buffer);

/** Memory of the same length that may be overwritten: this buffer, or a new one if this is still held. */
export const forReuse = (buffer: Buffer): Buffer => (isIdle(buffer) ? buffer : Buffer.allocUnsafeSlow(buffer.length));

/** Whether the buffer is all of its memory. A slice may share memory with other buffers, so it is never freed. */
const isWhole = ({ length, buffer }: Uint8Array) =>
  length + (padded.has(buffer) ? ALIGNMENT_BYTES : 0) === buffer.byteLength;

/** After Node.js 20, detaching memory that is marked untransferable aborts the process, where `transfer` throws. */
function detach(memory: ArrayBufferLike & { transfer?: (length: number) => unknown }): void {
  try {
    if (memory.transfer) memory.transfer(0);
    else syscalls.detach(memory);
    freed.add(memory);
  } catch {
    // Memory that cannot be detached is left to the collector.
  }
}
