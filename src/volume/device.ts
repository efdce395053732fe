// A volume as a disk. Reads go on in read/read-path.ts, and writes and flushes in write/write-path.ts.
import { loanOf, type Loan } from '../system/memory.js';
import type { DeviceState } from './device-state.js';
import type { Parts } from './parts.js';
import { ReadPath, type Allocation } from './read/read-path.js';
import type { WriteBuffer } from './write/write-buffer.js';
import { WritePath } from './write/write-path.js';

/** Sizes, offsets and lengths are in bytes, and need no alignment. */
export interface BlockDevice {
  readonly size: number;
  read(offsetBytes: number, lengthBytes: number): Promise<Buffer>;
  /** A quicker `read`, where there is one. */
  borrow?(offsetBytes: number, lengthBytes: number): Promise<Loan>;
  write(offsetBytes: number, data: Buffer): Promise<void>;
  /** With `isAdvice`, as for a trim, partly covered pages may be left as they are if the pool is full. */
  zero(offsetBytes: number, lengthBytes: number, isAdvice?: boolean): Promise<void>;
  flush(): Promise<void>;
  /** Which parts of the range hold data: at most `maxRanges`, which may cover only its start. */
  allocation(offsetBytes: number, lengthBytes: number, maxRanges?: number): Promise<Allocation[]>;
}

export const borrowFrom = (device: BlockDevice, offsetBytes: number, lengthBytes: number): Promise<Loan> =>
  device.borrow?.(offsetBytes, lengthBytes) ?? device.read(offsetBytes, lengthBytes).then(loanOf);

export class Device implements BlockDevice {
  private readonly state: DeviceState;
  private readonly readPath: ReadPath;
  private readonly writePath: WritePath;

  constructor(parts: Parts, writeBuffer: WriteBuffer) {
    this.state = parts.deviceState;
    this.readPath = new ReadPath(parts, writeBuffer);
    this.writePath = new WritePath(parts, writeBuffer, this.readPath);
  }

  get size(): number {
    return this.state.sizeBytes;
  }

  /** For recovery, which may find data past the last recorded size. */
  set size(bytes: number) {
    this.state.sizeBytes = bytes;
  }

  read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    return this.readPath.read(offsetBytes, lengthBytes);
  }

  borrow(offsetBytes: number, lengthBytes: number): Promise<Loan> {
    return this.readPath.borrow(offsetBytes, lengthBytes);
  }

  /** Frees what was read ahead. */
  forgetReads(): void {
    this.readPath.fetcher.forget();
  }

  allocation(offsetBytes: number, lengthBytes: number, maxRanges = 1024): Promise<Allocation[]> {
    return this.readPath.allocation(offsetBytes, lengthBytes, maxRanges);
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    return this.writePath.write(offsetBytes, data);
  }

  zero(offsetBytes: number, lengthBytes: number, isAdvice = false): Promise<void> {
    return this.writePath.zero(offsetBytes, lengthBytes, isAdvice);
  }

  flush(): Promise<void> {
    return this.writePath.flush();
  }
}
