// The filesystem, behind an interface that the simulation replaces, and its real implementation.
import * as fs from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { errnoOf, Fault, messageOf, type FaultCode } from './fault.js';
import { assertNotFreed, holding } from './memory.js';
import { native, tryLock } from './native.js';

/** Every failure is a Fault: NotFound, NoSpace, Unavailable or Failed. */
export interface OpenFile {
  /** The system's number for it, if it is a real file. */
  readonly descriptor?: number | undefined;
  /** Fills the buffer, or as much of it as the file has; returns the count. */
  read(into: Uint8Array, positionBytes: number): Promise<number>;
  /** Fills as much of the buffer as it can without waiting for the disk, where there is a way; returns the count. */
  readCached?(into: Uint8Array, positionBytes: number): number;
  /** Fills an aligned buffer straight from the disk, where there is a way. After false, `read` must do all of it. */
  readPastCache?(into: Uint8Array, positionBytes: number): Promise<boolean>;
  write(buffers: readonly Uint8Array[], positionBytes: number): Promise<void>;
  /** A short `write` that is over when it returns, but holds up the event loop. After false, `write` must do all of it. */
  writeCached?(buffers: readonly Uint8Array[], positionBytes: number): boolean;
  sync(): Promise<void>;
  /**
   * A quicker `write` and then `sync`, if there is one. It returns a failure of the sync, and throws one of the write.
   * With `pastCache`, large aligned buffers bypass the page cache, and nothing else may use this open file meanwhile.
   */
  readonly writeAndSync?: (
    buffers: readonly Uint8Array[],
    positionBytes: number,
    pastCache?: boolean,
  ) => Promise<Fault | undefined>;
  size(): Promise<number>;
  truncate(bytes: number): Promise<void>;
  /** Gives the range's space back, after which it reads as zeros. Fails where the filesystem has no holes. */
  punchHole(positionBytes: number, lengthBytes: number): Promise<void>;
  /** False if another open file has the lock. Closing the file, or the death of the process, releases the lock. */
  tryLock(): boolean;
  close(): Promise<void>;
}

export interface Space {
  readonly capacityBytes: number;
  readonly freeBytes: number;
  /** Absent where the filesystem sets no limit on the number of files. */
  readonly inodes?: { readonly total: number; readonly free: number };
}

export interface Filesystem {
  /** The same after a reboot. A filesystem with no UUID is identified by its type alone. */
  readonly id: string;
  /** Differs between any two filesystems that are mounted now. */
  readonly device: string;
}

export interface Files {
  /** `create` empties a file that exists. */
  open(path: string, mode: 'read' | 'update' | 'create'): Promise<OpenFile>;
  read(path: string): Promise<Buffer>;
  rename(from: string, to: string): Promise<void>;
  /** A quicker way to do what `replaceFile` does, where there is one. */
  readonly replace?: (path: string, content: readonly Uint8Array[], temporary: string) => Promise<void>;
  /** A file or a whole tree; no error if there is none. */
  remove(path: string): Promise<void>;
  /** Does nothing unless the directory is empty. */
  removeIfEmpty(path: string): Promise<void>;
  /** One level; no error if it exists. */
  makeDirectory(path: string): Promise<void>;
  syncDirectory(path: string): Promise<void>;
  /** Empty if there is no such directory. */
  list(path: string): Promise<string[]>;
  space(path: string): Promise<Space>;
  filesystem(path: string): Promise<Filesystem>;
}

/** native/disk/files.h, which says what the numbers mean. */
const { files: quick } = native as {
  files?: {
    replace(temporary: string, path: string, directory: string, content: readonly Uint8Array[]): Promise<number>;
    writeAndSync(
      descriptor: number,
      content: readonly Uint8Array[],
      positionBytes: number,
      pastCache: boolean,
    ): Promise<number>;
    punchHole(descriptor: number, positionBytes: number, lengthBytes: number): Promise<number>;
    readCached(descriptor: number, into: Uint8Array, positionBytes: number): number;
    readPastCache(descriptor: number, into: Uint8Array, positionBytes: number): Promise<number>;
    writeCached(descriptor: number, content: readonly Uint8Array[], positionBytes: number): number;
    filesystemId(path: string, into: Uint8Array): Promise<number>;
  };
};

const CODES: Record<string, FaultCode> = {
  ENOENT: 'NotFound',
  ENOSPC: 'NoSpace',
  EDQUOT: 'NoSpace',
  // The process or the machine is short of resources; the file itself may be fine.
  EMFILE: 'Unavailable',
  ENFILE: 'Unavailable',
  ENOMEM: 'Unavailable',
};

function translate(error: unknown): never {
  throw new Fault(CODES[errnoOf(error) ?? ''] ?? 'Failed', messageOf(error));
}

function unless(...errnos: string[]): (error: unknown) => undefined {
  return (error) => (errnos.includes(errnoOf(error) ?? '') ? undefined : translate(error));
}

export function faultFor(errno: number, doing: string): Fault {
  const unnamed = [errno === constants.errno.EDQUOT ? 'EDQUOT' : '', `error ${errno}`];
  const [code = '', words = ''] = getSystemErrorMap().get(-errno) ?? unnamed;
  return new Fault(CODES[code] ?? 'Failed', `${code}: ${words}, ${doing}`);
}

class RealFile implements OpenFile {
  constructor(private readonly handle: fs.FileHandle) {}

  get descriptor(): number {
    return this.handle.fd;
  }

  readCached(into: Uint8Array, positionBytes: number): number {
    return quick?.readCached(this.handle.fd, into, positionBytes) ?? 0;
  }

  async readPastCache(into: Uint8Array, positionBytes: number): Promise<boolean> {
    return !!quick && (await holding([into], () => quick.readPastCache(this.handle.fd, into, positionBytes))) === 0;
  }

  writeCached(buffers: readonly Uint8Array[], positionBytes: number): boolean {
    assertNotFreed(buffers);
    return quick?.writeCached(this.handle.fd, buffers, positionBytes) === 0;
  }

  read(into: Uint8Array, positionBytes: number): Promise<number> {
    return holding([into], () => this.readAll(into, positionBytes));
  }

  write(buffers: readonly Uint8Array[], positionBytes: number): Promise<void> {
    return holding(buffers, () => this.writeAll(buffers, positionBytes));
  }

  private async readAll(into: Uint8Array, positionBytes: number): Promise<number> {
    const { handle } = this;
    let done = this.readCached(into, positionBytes);
    while (done < into.length) {
      const { bytesRead } = await handle.read(into, done, into.length - done, positionBytes + done).catch(translate);
      if (bytesRead === 0) break;
      done += bytesRead;
    }
    return done;
  }

  private async writeAll(buffers: readonly Uint8Array[], positionBytes: number): Promise<void> {
    let left = buffers.filter((buffer) => buffer.length > 0);
    while (left.length > 0) {
      const { bytesWritten } = await this.handle.writev(left, positionBytes).catch(translate);
      positionBytes += bytesWritten;
      let skip = bytesWritten;
      left = left.flatMap((buffer) => {
        const rest = buffer.subarray(Math.min(skip, buffer.length));
        skip -= buffer.length - rest.length;
        return rest.length > 0 ? [rest] : [];
      });
    }
  }

  get writeAndSync(): OpenFile['writeAndSync'] {
    return (
      quick &&
      (async (buffers, positionBytes, pastCache = false) => {
        const errno = await holding(buffers, () =>
          quick.writeAndSync(this.handle.fd, buffers, positionBytes, pastCache),
        );
        if (errno > 0) throw faultFor(errno, 'write');
        return errno < 0 ? faultFor(-errno, 'fdatasync') : undefined;
      })
    );
  }

  sync(): Promise<void> {
    return this.handle.datasync().catch(translate);
  }

  async size(): Promise<number> {
    return (await this.handle.stat().catch(translate)).size;
  }

  truncate(bytes: number): Promise<void> {
    return this.handle.truncate(bytes).catch(translate);
  }

  async punchHole(positionBytes: number, lengthBytes: number): Promise<void> {
    const errno = (await quick?.punchHole(this.handle.fd, positionBytes, lengthBytes)) ?? constants.errno.ENOTSUP;
    if (errno !== 0) throw faultFor(errno, 'punching a hole');
  }

  tryLock(): boolean {
    return tryLock(this.handle.fd);
  }

  close(): Promise<void> {
    return this.handle.close().catch(translate);
  }
}

export const realFiles: Files = {
  replace:
    quick &&
    (async (path, content, temporary) => {
      const errno = await holding(content, () => quick.replace(temporary, path, dirname(path), content));
      if (errno !== 0) throw faultFor(errno, `writing '${path}'`);
    }),
  async open(path, mode) {
    const handle = await fs.open(path, { read: 'r', update: 'r+', create: 'w+' }[mode], 0o600).catch(translate);
    return new RealFile(handle);
  },
  read: (path) => fs.readFile(path).catch(translate),
  rename: (from, to) => fs.rename(from, to).catch(translate),
  remove: (path) => fs.rm(path, { recursive: true, force: true }).catch(translate),
  removeIfEmpty: (path) => fs.rmdir(path).catch(unless('ENOENT', 'ENOTEMPTY', 'EEXIST')),
  makeDirectory: (path) => fs.mkdir(path, 0o700).catch(unless('EEXIST')),
  async syncDirectory(path) {
    const handle = await fs.open(path, 'r').catch(translate);
    await handle
      .sync()
      .catch(translate)
      .finally(() => handle.close());
  },
  list: async (path) => (await fs.readdir(path).catch(unless('ENOENT'))) ?? [],
  async space(path) {
    const { bsize, blocks, bavail, files, ffree } = await fs.statfs(path).catch(translate);
    const inodes = files > 0 ? { total: files, free: ffree } : undefined;
    return { capacityBytes: bsize * blocks, freeBytes: bsize * bavail, inodes };
  },
  async filesystem(path) {
    const { dev } = await fs.stat(path, { bigint: true }).catch(translate);
    const { type } = await fs.statfs(path, { bigint: true }).catch(translate);
    const uuid = Buffer.alloc(16);
    const errno = await quick?.filesystemId(path, uuid);
    if (errno) throw faultFor(errno, `identifying the filesystem of '${path}'`);
    return { id: `${type.toString(16)}-${uuid.toString('hex')}`, device: String(dev) };
  },
};
