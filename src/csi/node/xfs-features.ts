// mkfs.xfs turns on what its own release knows, which may be more than a node's kernel can mount.
import { release } from 'node:os';
import { run } from './programs.js';

/** With no `since`, a feature stays off, so that the volume can move to a node with an older kernel. */
const FEATURES = [
  { flag: '-m', name: 'bigtime', since: [5, 10] },
  { flag: '-m', name: 'inobtcount', since: [5, 10] },
  { flag: '-i', name: 'nrext64' },
  { flag: '-i', name: 'exchange' },
  { flag: '-n', name: 'parent' },
  { flag: '-m', name: 'metadir' },
];

/** `usage` is mkfs.xfs's own, which refuses an option that it does not know. */
export function xfsFeatureFlags(usage: string, kernel: string): string[] {
  const [major = 0, minor = 0] = kernel.split('.').map((part) => parseInt(part, 10));
  return FEATURES.flatMap(({ flag, name, since: [leastMajor = Infinity, leastMinor = 0] = [] }) => {
    const isOn = major > leastMajor || (major === leastMajor && minor >= leastMinor);
    return new RegExp(`\\b${name}=0\\|1`).test(usage) ? [flag, `${name}=${Number(isOn)}`] : [];
  });
}

export async function xfsFlagsForThisNode(): Promise<string[]> {
  // With no device it prints its usage, as an error.
  return xfsFeatureFlags(await run('sh', ['-c', 'mkfs.xfs 2>&1'], [1]), release());
}
