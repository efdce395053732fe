import * as fs from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { must } from './collections.js';
import { errnoOf, Fault, messageOf, type FaultCode } from './fault.js';
import { syscalls, tryLock } from './native.js';

/** Every failure is a Fault: NotFound, NoSpace, Unavailable or Failed. */
export interface OpenFile {
  /** Fills the buffer, or as much of it as the file has; returns the count. */
  read(into: Uint8Array, position: number): Promise<number>;
  write(buffers: readonly Uint8Array[], position: number): Promise<void>;
  sync(): Promise<void>;
  size(): Promise<number>;
  truncate(bytes: number): Promise<void>;
  /** False if it is locked through another opening. Closing the file, or the death of the process, unlocks it. */
  tryLock(): boolean;
  close(): Promise<void>;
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
  space(path: string): Promise<{ capacityBytes: number; freeBytes: number }>;
}

const CODES: Record<string, FaultCode> = {
  ENOENT: 'NotFound',
  ENOSPC: 'NoSpace',
  EDQUOT: 'NoSpace',
  // These say nothing of the file.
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

function wrap(handle: fs.FileHandle): OpenFile {
  return {
    async read(into, position) {
      let done = syscalls.readCached?.(handle.fd, into, position) ?? 0;
      while (done < into.length) {
        const { bytesRead } = await handle.read(into, done, into.length - done, position + done).catch(translate);
        if (bytesRead === 0) break;
        done += bytesRead;
      }
      return done;
    },
    async write(buffers, position) {
      let left = buffers.filter((buffer) => buffer.length > 0);
      while (left.length > 0) {
        const { bytesWritten } = await handle.writev(left, position).catch(translate);
        position += bytesWritten;
        let skip = bytesWritten;
        left = left.flatMap((buffer) => {
          const rest = buffer.subarray(Math.min(skip, buffer.length));
          skip -= buffer.length - rest.length;
          return rest.length > 0 ? [rest] : [];
        });
      }
    },
    sync: () => handle.datasync().catch(translate),
    size: async () => (await handle.stat().catch(translate)).size,
    truncate: (bytes) => handle.truncate(bytes).catch(translate),
    tryLock: () => tryLock(handle.fd),
    close: () => handle.close().catch(translate),
  };
}

async function replace(path: string, content: readonly Uint8Array[], temporary: string): Promise<void> {
  const errno = await must(syscalls.replace)(temporary, path, dirname(path), content);
  if (errno === 0) return;
  const [code, words] = getSystemErrorMap().get(-errno) ?? [
    errno === constants.errno.EDQUOT ? 'EDQUOT' : '',
    `error ${errno}`,
  ];
  throw new Fault(CODES[code] ?? 'Failed', `${code}: ${words}, writing '${path}'`);
}

export const realFiles: Files = {
  replace: syscalls.replace && replace,
  open: (path, mode) => fs.open(path, { read: 'r', update: 'r+', create: 'w+' }[mode], 0o600).then(wrap, translate),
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
    const { bsize, blocks, bavail } = await fs.statfs(path).catch(translate);
    return { capacityBytes: bsize * blocks, freeBytes: bsize * bavail };
  },
};
