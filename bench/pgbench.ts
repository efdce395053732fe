// pgbench with more data than memory, on the device that a pod gets, beside three replicas behind the same FUSE and loop.
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { poll, realClock } from '../src/system/clock.js';
import { at } from '../src/system/collections.js';
import { Ceph } from './ceph.js';
import { withCgroup } from './cgroup.js';
import { compared, inRounds, needDebianPackages, type Report } from './figures.js';
import { dropCaches, type Target } from './fio.js';
import { Postgres } from './postgres.js';
import { ended, socketIn, withLoopDevice, withScratch, withVolume } from './rig.js';

/** The rows take 600 MiB. */
const [ROWS, VOLUME_GIB, MEMORY_BYTES, BUFFERS_MIB] = [4_000_000, 3, 192 << 20, 48];
const [CLIENTS, SECONDS] = [8, Number(process.env.SECONDS_PER_JOB ?? 10)];
const WORKLOADS = ['select-only', 'tpcb-like'];

function ratesOn(path: string, behind: Target): Promise<number[]> {
  const measure = async (postgres: Postgres) => {
    await postgres.loadAccounts();
    const rates: number[] = [];
    for (const workload of WORKLOADS) {
      await postgres.transactionsPerSecond(workload, CLIENTS, SECONDS);
      dropCaches(behind);
      rates.push(await postgres.transactionsPerSecond(workload, CLIENTS, SECONDS));
    }
    return rates;
  };
  return withCgroup(MEMORY_BYTES, (prefix) => Postgres.run(ROWS, path, measure, { prefix, buffersMiB: BUFFERS_MIB }));
}

function ratesOnReplicas(ceph: Ceph): Promise<number[]> {
  return withScratch(async (root) => {
    const socket = socketIn(root);
    mkdirSync(dirname(socket), { recursive: true });
    const flags = ['--format=raw', '--cache=none', '--discard=unmap', '--persistent', `--socket=${socket}`];
    const server = spawn('qemu-nbd', [...flags, `rbd:rbd/bench:conf=${process.env.CEPH_CONF}`], {
      stdio: ['ignore', 2, 2],
    });
    try {
      await poll(realClock, { everyMs: 50, forMs: 30_000 }, () => existsSync(socket));
      return await withLoopDevice(root, VOLUME_GIB, (_, path) => ratesOn(path, ceph));
    } finally {
      await ended(server);
    }
  });
}

export async function benchPgbench(): Promise<Report> {
  needDebianPackages('qemu-utils', 'qemu-block-extra');
  const { ours, replicas } = await inRounds({
    ours: () =>
      withVolume(VOLUME_GIB, (volume, _, rig) => rig.withDevice(VOLUME_GIB, (__, path) => ratesOn(path, volume))),
    replicas: () => Ceph.run('replicas', VOLUME_GIB, ratesOnReplicas),
  });
  const column = (rounds: number[][], index: number) => rounds.map((rates) => at(rates, index));
  return {
    title: 'pgbench, transactions a second',
    rows: WORKLOADS.map((workload, index) => ({
      workload,
      ...compared(column(ours, index), 'replicas', column(replicas, index)),
    })),
  };
}
