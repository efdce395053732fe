// Loads the addon that is built from native/.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { fileURLToPath } from 'node:url';
import { getSystemErrorName } from 'node:util';
import { Fault } from './fault.js';

export const inPackage = (path: string): string => fileURLToPath(new URL(`../../${path}`, import.meta.url));

function load(): unknown {
  const [path, builder] = [inPackage('build/unilrc.node'), inPackage('scripts/build-addon.js')];
  // Package managers can be set to skip install scripts.
  if (!existsSync(path)) spawnSync(process.execPath, [builder], { stdio: ['ignore', 2, 2] });
  if (!existsSync(path)) throw new Error(`the native codec is not built: run node ${builder}`);
  return createRequire(import.meta.url)(path);
}

export const native = load();

export const syscalls = native as {
  tryLock(descriptor: number): number;
  detach(memory: ArrayBufferLike): void;
  // These two are on Linux alone.
  readCached?: (descriptor: number, into: Uint8Array, position: number) => number;
  replace?: (temporary: string, path: string, directory: string, content: readonly Uint8Array[]) => Promise<number>;
};

/** The lock lasts until every copy of the descriptor is closed, so a holder's death frees it. */
export function tryLock(descriptor: number): boolean {
  const errno = syscalls.tryLock(descriptor);
  if (errno === 0 || errno === constants.errno.EWOULDBLOCK) return errno === 0;
  throw new Fault('Failed', `a file cannot be locked: ${getSystemErrorName(-errno)}`);
}

/**
 * Frees large buffers now, and leaves them empty. Left to the collector, they cost it a full pass for every
 * few MiB moved. Nothing may use them again, and no read, write or kernel call on them may be unfinished.
 */
export function free(...buffers: readonly (Uint8Array | undefined)[]): void {
  for (const each of buffers) {
    // A slice may share its memory with others.
    if (each && each.length > Buffer.poolSize && each.length === each.buffer.byteLength) detach(each.buffer);
  }
}

/** After Node.js 20, detaching memory that is marked untransferable aborts the process, where `transfer` throws. */
function detach(memory: ArrayBufferLike & { transfer?: (length: number) => unknown }): void {
  try {
    if (memory.transfer) memory.transfer(0);
    else syscalls.detach(memory);
  } catch {
    // It is left to the collector.
  }
}
