// What a container store needs of a disk's filesystem.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { isFault } from '../../system/fault.js';
import type { Files } from '../../system/files.js';

/** Whether the filesystem gives back a part of a file. It tries that on a new file at `path`. */
export async function hasHoles(files: Files, path: string): Promise<boolean> {
  const file = await files.open(path, 'create');
  try {
    await file.write([Buffer.alloc(2 * PAGE_BYTES, 1)], 0);
    await file.punchHole(0, PAGE_BYTES);
    return true;
  } catch (error) {
    if (isFault(error, 'Failed') && /^(ENOTSUP|ENOSYS)/.test(error.message)) return false;
    throw error;
  } finally {
    await file.close();
    await files.remove(path);
  }
}

interface Guards {
  expectPresent(): Promise<void>;
  /** Checks for the disk too. */
  makeDirectory(): Promise<void>;
}

/**
 * Every disk's index has the same name, so a store that outlived its disk would overwrite that of the next disk at the
 * path. These files check for the disk before each change by name, and make the store's directory when it is needed.
 */
export function containerFiles(files: Files, guards: Guards): Files {
  const { replace } = files;
  return {
    ...files,
    async open(path, mode) {
      if (mode !== 'read') await (mode === 'create' ? guards.makeDirectory() : guards.expectPresent());
      return files.open(path, mode);
    },
    async list(path) {
      const names = await files.list(path);
      await guards.expectPresent();
      return names;
    },
    replace: replace && ((...args) => guards.expectPresent().then(() => replace(...args))),
    remove: (path) => guards.expectPresent().then(() => files.remove(path)),
  };
}
