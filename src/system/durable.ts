// Changes to files that a power cut leaves either done or not begun.
import { dirname } from 'node:path';
import { ignoring } from './fault.js';
import type { Files } from './files.js';

/** The caller keeps two writers from sharing a temporary path. */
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
    await files.remove(temporary).catch(ignoring());
    throw error;
  }
  await files.syncDirectory(dirname(path));
}

/** Makes each directory on the way from `root`, which must exist, down to `path`. */
export async function makeDirectories(files: Files, root: string, path: string): Promise<void> {
  if (path.length <= root.length) return;
  await makeDirectories(files, root, dirname(path));
  await files.makeDirectory(path);
  await files.syncDirectory(dirname(path));
}
