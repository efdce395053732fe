// Finds what is mounted at a path, and unmounts it.
import { readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { throwFailed, run, ignoringErrno } from './programs.js';

export interface Mount {
  readonly path: string;
  /** As major:minor. */
  readonly device: string;
  /** The path, within that device's filesystem, that is mounted. */
  readonly root: string;
  readonly readOnly: boolean;
  readonly type: string;
}

const unescaped = (field = '') =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));

/** The text of a mountinfo file. Of two mounts at one path, the later covers the earlier. */
export function parseMountTable(text: string): Mount[] {
  return text.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    const [, , device = '', root, path, options = ''] = fields;
    const [type = '', readOnly] = [fields[fields.indexOf('-') + 1], options.split(',').includes('ro')];
    return path === undefined ? [] : { path: unescaped(path), device, root: unescaped(root), readOnly, type };
  });
}

/** Reads the kernel's mount table, since the mount of a dead device may fail every system call that touches it. */
export async function mountsAt(...paths: string[]): Promise<(Mount | undefined)[]> {
  const table = parseMountTable(await readFile('/proc/self/mountinfo', 'utf8').catch(throwFailed));
  return Promise.all(paths.map((path) => findIn(table, path)));
}

export const mountAt = async (path: string): Promise<Mount | undefined> => (await mountsAt(path))[0];

async function findIn(table: readonly Mount[], path: string): Promise<Mount | undefined> {
  const parent = await realpath(dirname(path)).catch(ignoringErrno('ENOENT', 'ENOTDIR', 'EIO'));
  const mount = parent === undefined ? undefined : table.findLast((each) => each.path === join(parent, basename(path)));
  return mount && { ...mount, path };
}

export async function unmount(path: string): Promise<void> {
  while (await mountAt(path)) await run('umount', ['--', path]);
}
