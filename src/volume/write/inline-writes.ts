// Short writes to local files, made on the event loop, since the way to a thread and back costs more than the write.
import type { Clock } from '../../system/clock.js';
import type { OpenFile } from '../../system/files.js';

const MOST_BYTES = 160 << 10;
/** A write that takes longer has waited for the disk. Threads then do the writing for so many times as long. */
const STALL = { ms: 2, backOff: 50, mostMs: 60_000 };

/** All the volumes of a thread share one, so a slow local disk takes little of the event loop's time. One that hangs stops it. */
export class InlineWrites {
  private resumeAtMs = -Infinity;

  /** False if the write is left to a thread. */
  tryWrite(
    clock: Clock,
    file: OpenFile,
    buffers: readonly Uint8Array[],
    positionBytes: number,
    bytes: number,
  ): boolean {
    const startMs = clock.now();
    if (bytes > MOST_BYTES || startMs < this.resumeAtMs) return false;
    const isWritten = file.writeCached?.(buffers, positionBytes) ?? false;
    const takenMs = clock.now() - startMs;
    if (takenMs > STALL.ms) this.resumeAtMs = startMs + takenMs + Math.min(STALL.mostMs, STALL.backOff * takenMs);
    return isWritten;
  }
}
