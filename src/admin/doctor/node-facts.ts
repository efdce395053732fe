// Reads what a node's kernel and filesystems are like, from a probe that sees the node's root at `host`.
import { existsSync } from 'node:fs';
import { readFile, readlink, statfs } from 'node:fs/promises';
import { release } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { parseMountTable, type Mount } from '../../csi/node/mounts.js';
import { must } from '../../system/collections.js';
import type { DirectoryFacts, NodeFacts } from './probe-report.js';

const CAP_SYS_RESOURCE = 24n;
const MOST_LINKS = 40;

export interface NodePaths {
  readonly disks: readonly string[];
  readonly kubeletDir: string;
  readonly runDir: string;
}

const readOrEmpty = (path: string) => readFile(path, 'utf8').catch(() => '');

/** Follows links as the node would, which realpath cannot. `real` is as much of the path as exists. */
async function resolveOnNode(host: string, path: string): Promise<{ real: string; exists: boolean }> {
  let real = '/';
  for (let [left, links] = [path.split('/'), 0]; left.length > 0;) {
    const next = join(real, left.shift() ?? '');
    const link = await readlink(join(host, next)).catch(() => undefined);
    if (link === undefined ? !existsSync(join(host, next)) : ++links > MOST_LINKS) return { real, exists: false };
    if (link === undefined) real = next;
    else [real, left] = [isAbsolute(link) ? '/' : real, [...link.split('/'), ...left]];
  }
  return { real, exists: true };
}

async function directoryFacts(host: string, mounts: readonly Mount[], path: string): Promise<DirectoryFacts> {
  const { real, exists } = await resolveOnNode(host, path);
  const above = mounts.filter((mount) => mount.path === '/' || `${real}/`.startsWith(`${mount.path}/`));
  const { path: mountPoint, device, type, readOnly } = must(above.sort((a, b) => a.path.length - b.path.length).at(-1));
  const { bavail, blocks, bsize } = await statfs(join(host, real));
  return {
    path,
    exists,
    mountPoint,
    device,
    type,
    isReadOnly: readOnly,
    capacityBytes: blocks * bsize,
    freeBytes: bavail * bsize,
  };
}

export async function readNodeFacts(host: string, { disks, kubeletDir, runDir }: NodePaths): Promise<NodeFacts> {
  const kernel = release();
  const mounts = parseMountTable(await readFile(join(host, 'proc/1/mountinfo'), 'utf8'));
  const factsOf = (path: string) => directoryFacts(host, mounts, path);
  const modules = await readOrEmpty(join(host, 'lib/modules', kernel, 'modules.dep'));
  const capabilities = /CapBnd:\s*(\w+)/.exec(await readOrEmpty('/proc/self/status'))?.[1] ?? '0';
  const setting = async (name: string) => Number(await readOrEmpty(join(host, 'proc/sys', name)));
  return {
    kernel,
    hasNbd: existsSync(join(host, 'sys/module/nbd')) || /\/nbd\.ko[.:]/.test(modules),
    hasLoopAndFuse: ['fuse', 'loop-control'].every((name) => existsSync(join(host, 'dev', name))),
    hasSysResource: ((BigInt(`0x${capabilities}`) >> CAP_SYS_RESOURCE) & 1n) === 1n,
    panicSeconds:
      ((await setting('kernel/hung_task_panic')) && (await setting('kernel/hung_task_timeout_secs'))) || undefined,
    dirtyPercent: await setting('vm/dirty_ratio'),
    disks: await Promise.all(disks.map(factsOf)),
    kubeletDir: await factsOf(kubeletDir),
    runDir: await factsOf(runDir),
  };
}
