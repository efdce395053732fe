// A control group such as a pod has. It limits memory, and has a worker of its own in each loop device.
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const ROOT = '/sys/fs/cgroup';

/** `use` is given the words that run a command in the group. */
export async function withCgroup<T>(memoryBytes: number, use: (prefix: string[]) => Promise<T>): Promise<T> {
  const [name, own] = [`unilrc-bench-${process.pid}`, readFileSync('/proc/self/cgroup', 'utf8')];
  const within = (controller: string) =>
    join(ROOT, controller, new RegExp(`:${controller}:(.*)`).exec(own)?.[1] ?? '', name);
  const isUnified = existsSync(join(ROOT, 'cgroup.controllers'));
  const groups = isUnified ? ([join(ROOT, name)] as const) : ([within('memory'), within('blkio')] as const);
  try {
    for (const group of groups) mkdirSync(group);
    writeFileSync(join(groups[0], isUnified ? 'memory.max' : 'memory.limit_in_bytes'), String(memoryBytes));
    const enter = 'while [ "$1" != -- ]; do echo $$ >"$1/cgroup.procs"; shift; done; shift; exec "$@"';
    return await use(['sh', '-ec', enter, 'sh', ...groups, '--']);
  } finally {
    for (const group of groups.filter(existsSync)) rmdirSync(group);
  }
}
