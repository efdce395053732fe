// Changes to files that a power cut leaves either done or not begun.
import { dirname, join } from 'node:path';
import { faultOf, FILE_FAULTS, ignoring, isFault, type Fault } from './fault.js';
import type { Files, OpenFile } from './files.js';

/** Replaces a file atomically and durably. The caller must keep two writers from sharing a temporary path. */
export async function replaceFile(
  files: Files,
  path: string,
  content: readonly Uint8Array[],
  temporary = `${path}.new`,
): Promise<void> {
  if (files.replace) return files.replace(path, content, temporary);
  try {
    const file = await files.open(temporary, 'create');
    try {
      await file.write(content, 0);
      await file.sync();
    } finally {
      await file.close();
    }
    await files.rename(temporary, path);
  } catch (error) {
    // The caller needs the first error. A temporary file that stays is emptied by its next use.
    await files.remove(temporary).catch(ignoring(...FILE_FAULTS));
    throw error;
  }
  await files.syncDirectory(dirname(path));
}

/** Throws if the write fails. A failure of the sync is returned: after that, the file's content is not known. */
export async function writeAndSync(
  file: OpenFile,
  buffers: readonly Uint8Array[],
  positionBytes: number,
  { pastCache = false } = {},
): Promise<Fault | undefined> {
  if (file.writeAndSync) return file.writeAndSync(buffers, positionBytes, pastCache);
  await file.write(buffers, positionBytes);
  return file.sync().then(() => undefined, faultOf);
}

/** Makes each directory on the way from `root`, which must exist, down to `path`. */
export async function makeDirectories(files: Files, root: string, path: string): Promise<void> {
  if (path.length <= root.length) return;
  await makeDirectories(files, root, dirname(path));
  await files.makeDirectory(path);
  await files.syncDirectory(dirname(path));
}

/** Makes removals durable in a directory, if there is one, and in those up to `depth` levels below it. */
export async function syncTree(files: Files, path: string, depth: number): Promise<void> {
  const unlessFile = (error: unknown) => {
    if (isFault(error, 'Failed') && error.message.startsWith('ENOTDIR')) return [];
    throw error;
  };
  for (const name of depth > 0 ? await files.list(path).catch(unlessFile) : [])
    await syncTree(files, join(path, name), depth - 1);
  await files.syncDirectory(path).catch(ignoring('NotFound'));
}
