// Loads the addon that is built from native/.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { fileURLToPath } from 'node:url';
import { getSystemErrorName } from 'node:util';
import { Fault, messageOf } from './fault.js';

export const inPackage = (path: string): string => fileURLToPath(new URL(`../../${path}`, import.meta.url));

function load(): unknown {
  const [path, builder] = [inPackage('build/unilrc.node'), inPackage('scripts/build-addon.js')];
  // Package managers can be set to skip install scripts.
  if (!existsSync(path)) spawnSync(process.execPath, [builder], { stdio: ['ignore', 2, 2] });
  if (!existsSync(path)) throw new Error(`the native codec is not built: run node ${builder}`);
  const addon = { exports: {} };
  try {
    // require() binds lazily, so a function that this Node.js lacks would kill the process at its first call.
    process.dlopen(addon, path, constants.dlopen.RTLD_NOW);
  } catch (error) {
    const { node, openssl, uv } = process.versions;
    throw new Error(
      `unilrc's native addon cannot be loaded: ${messageOf(error)}. It needs a Node.js that exports OpenSSL 3 and ` +
        `libuv 1, as those from nodejs.org do; this is Node.js ${node} with OpenSSL ${openssl} and libuv ${uv}. ` +
        `If the addon was built on another machine, delete ${path} to have it built again.`,
      { cause: error },
    );
  }
  return addon.exports;
}

export const native = load();

export const syscalls = native as {
  tryLock(descriptor: number, shared: boolean): number;
  detach(memory: ArrayBufferLike): void;
  bytesToPage(bytes: Uint8Array): number;
  trimHeap(): void;
  keepFreedMemory(): void;
};

/** The lock lasts until every copy of the descriptor is closed, so the death of the process releases it. */
export function tryLock(descriptor: number, { shared = false } = {}): boolean {
  const errno = syscalls.tryLock(descriptor, shared);
  if (errno === 0 || errno === constants.errno.EWOULDBLOCK) return errno === 0;
  throw new Fault('Failed', `a file cannot be locked: ${getSystemErrorName(-errno)}`);
}
