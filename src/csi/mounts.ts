import { readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { failed, run, unless } from './programs.js';

export interface Mount {
  /** As major:minor. */
  readonly device: string;
  /** What of that device's filesystem is mounted. */
  readonly root: string;
  readonly readOnly: boolean;
  readonly type: string;
}

const unescaped = (field = '') =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));

/** From the kernel's table, since a dead mount may fail every call that touches it. */
export async function mountAt(path: string): Promise<Mount | undefined> {
  const parent = await realpath(dirname(path)).catch(unless('ENOENT', 'ENOTDIR', 'EIO'));
  if (parent === undefined) return undefined;
  const lines = (await readFile('/proc/self/mountinfo', 'utf8').catch(failed))
    .split('\n')
    .map((line) => line.split(' '));
  const fields = lines.findLast((each) => unescaped(each[4]) === join(parent, basename(path)));
  if (!fields) return undefined;
  const [, , device = '', root, , options = ''] = fields;
  const type = fields[fields.indexOf('-') + 1] ?? '';
  return { device, root: unescaped(root), readOnly: options.split(',').includes('ro'), type };
}

export async function unmount(path: string): Promise<void> {
  while (await mountAt(path)) await run('umount', ['--', path]);
}
