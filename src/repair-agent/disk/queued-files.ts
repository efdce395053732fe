// Wraps Files so that every call goes through one disk's queue. Any call may then also fail with Unreachable.
import { dirname } from 'node:path';
import { Lru } from '../../system/collections.js';
import { Fault, ignoring, messageOf } from '../../system/fault.js';
import type { Files, OpenFile } from '../../system/files.js';
import { tolerating, type System } from '../../system/system.js';
import type { DiskQueue } from './disk-queue.js';

const CHANGE = { changes: true };

/**
 * A call that times out keeps running, and holds its buffers until it ends. A caller that `trustsLateSyncs` takes what it
 * finds in a file for stored, and is protected from those that failed.
 */
export function queuedFiles(system: System, queue: DiskQueue, { trustsLateSyncs = true } = {}): Files {
  const { files } = system;
  /**
   * Directories in which a sync failed after its caller had timed out. The page cache may show data that the disk
   * lacks, so their files are not opened for update again.
   */
  const unsynced = new Lru<string, string>(4096);
  const syncIn = (directory: string) => {
    const note = (failure: unknown) => {
      if (failure && trustsLateSyncs) unsynced.set(directory, messageOf(failure));
    };
    return { changes: true, syncs: 1, onAbandoned: (outcome: Promise<unknown>) => void outcome.then(note, note) };
  };
  const close = (file: OpenFile) => queue.run(() => file.close(), { mustRun: true }).catch(ignoring('Unreachable'));

  const queued = (file: OpenFile, path: string): OpenFile => {
    const [{ writeAndSync }, readPastCache] = [file, file.readPastCache?.bind(file)];
    const sync = syncIn(dirname(path));
    return {
      get descriptor() {
        return file.descriptor;
      },
      async read(into, position) {
        queue.expectAnswering();
        const cached = file.readCached?.(into, position) ?? 0;
        if (cached === into.length) return cached;
        const readRest = () => file.read(into.subarray(cached), position + cached);
        return cached + (await queue.run(readRest));
      },
      readPastCache: readPastCache && ((...args) => queue.run(() => readPastCache(...args))),
      write: (buffers, position) => queue.run(() => file.write(buffers, position), CHANGE),
      sync: () => queue.run(() => file.sync(), sync),
      writeAndSync: writeAndSync && ((...args) => queue.run(() => writeAndSync(...args), sync)),
      size: () => queue.run(() => file.size()),
      truncate: (bytes) => queue.run(() => file.truncate(bytes), CHANGE),
      punchHole: (position, length) => queue.run(() => file.punchHole(position, length), CHANGE),
      tryLock: () => file.tryLock(),
      close: () => close(file),
    };
  };

  const { replace } = files;
  const closeLate = (opening: Promise<OpenFile>) =>
    void opening.then(close).catch(tolerating(system, 'closing a file that opened after its deadline', 'NotFound'));
  return {
    async open(path, mode) {
      const file = await queue.run(() => files.open(path, mode), { changes: mode !== 'read', onAbandoned: closeLate });
      const failure = mode === 'update' && unsynced.get(dirname(path));
      if (!failure) return queued(file, path);
      await close(file);
      throw new Fault('Damaged', failure);
    },
    read: (path) => queue.run(() => files.read(path)),
    rename: (from, to) => queue.run(() => files.rename(from, to), CHANGE),
    replace:
      replace &&
      ((path, buffers, temporary) => queue.run(() => replace(path, buffers, temporary), { ...CHANGE, syncs: 2 })),
    remove: (path) => queue.run(() => files.remove(path), CHANGE),
    removeIfEmpty: (path) => queue.run(() => files.removeIfEmpty(path), CHANGE),
    makeDirectory: (path) => queue.run(() => files.makeDirectory(path), CHANGE),
    // A directory with nothing new in it syncs at once, which says nothing of the disk's speed.
    syncDirectory: (path) => queue.run(() => files.syncDirectory(path), { ...syncIn(path), syncs: 0 }),
    list: (path) => queue.run(() => files.list(path)),
    space: (path) => queue.run(() => files.space(path)),
    filesystem: (path) => queue.run(() => files.filesystem(path)),
  };
}
