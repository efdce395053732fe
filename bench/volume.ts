// The speed of a volume: beside Ceph's LRC pool of the same shape, mounted, and with nodes down.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { at, must } from '../src/system/collections.js';
import { withCgroup } from './cgroup.js';
import { Ceph } from './ceph.js';
import { compared, inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, JOBS, runJob, runJobs, type Outcome, type Target } from './fio.js';
import { directTo, ended, withScratch, withVolume } from './rig.js';

const UNITS = 'MiB/s for 1M jobs, IOPS for 4k';

const column = (rounds: readonly Outcome[][], job: number, figure: keyof Outcome = 'speed') =>
  rounds.map((outcomes) => at(outcomes, job)[figure]);

/** MiB/s of one plain TCP stream. */
async function loopbackSpeed(): Promise<number> {
  const where = ['127.0.0.1', '--port', '15201'];
  const server = spawn('iperf3', ['--server', '--one-off', '--forceflush', '--bind', ...where]);
  try {
    await once(server.stdout, 'data');
    const output = execFileSync('iperf3', ['--time', '3', '--format', 'M', '--client', ...where], { encoding: 'utf8' });
    return Number(must(/(\d+) MBytes\/sec +receiver/.exec(output))[1]);
  } finally {
    await ended(server);
  }
}

export async function benchVolume(): Promise<Report> {
  needDebianPackages('fio', 'iperf3');
  const { ours, ceph, disk, loopback } = await inRounds({
    ours: () => withVolume(DATA_GIB, (volume) => runJobs(volume)),
    ceph: () => Ceph.run('lrc', DATA_GIB, (image) => runJobs(image)),
    disk: () => withScratch((path) => runJobs(directTo(join(path, 'file')))),
    loopback: loopbackSpeed,
  });
  const rows = JOB_NAMES.map((job, index) => {
    const speed = median(column(ours, index));
    return {
      job,
      ...compared(column(ours, index), 'ceph', column(ceph, index)),
      cpuSecondsPerGiB: rounded(median(column(ours, index, 'cpuSecondsPerGiB'))),
      cephCpuSecondsPerGiB: rounded(median(column(ceph, index, 'cpuSecondsPerGiB'))),
      ofDisk: rounded(speed / median(column(disk, index))),
      ofLoopback: job.includes('1M') ? rounded(speed / median(loopback)) : '',
    };
  });
  return { title: `fio on 6-of-12: ${UNITS}`, rows };
}

export async function benchMounted(): Promise<Report> {
  needDebianPackages('fio');
  const { device, socket } = await inRounds({
    device: () => withVolume(DATA_GIB, (_, __, rig) => rig.withDevice(DATA_GIB, (device) => runJobs(device))),
    socket: () => withVolume(DATA_GIB, (volume) => runJobs(volume)),
  });
  return {
    title: `The block device that a pod gets, with direct I/O: ${UNITS}`,
    rows: JOB_NAMES.map((job, index) => ({ job, ...compared(column(device, index), 'socket', column(socket, index)) })),
  };
}

/** A loop device waits for each flush before it takes another request. */
export function benchMountedFlushes(): Promise<Report> {
  needDebianPackages('fio');
  return withVolume(DATA_GIB, async (socket, _, rig) => {
    await runJob(socket, 'write-1M-qd8');
    const rowOf = async (path: string, target: Target, writers = 1) => {
      const read = async () => (await fio(target, JOBS['randread-4k-qd1'])).speed;
      await read();
      const { alone, beside } = await inRounds({
        alone: read,
        beside: () =>
          Promise.all([read(), fio(target, `${JOBS['randwrite-4k-fsync']} --numjobs=${writers}`)]).then(
            ([speed]) => speed,
          ),
      });
      return { path, writers, ...compared(beside, 'alone', alone) };
    };
    const rows = [await rowOf('socket', socket), await rowOf('socket', socket, 4)];
    await rig.withDevice(DATA_GIB, async (device) => {
      rows.push(await rowOf('device', device));
      for (const writers of [1, 4])
        rows.push(
          await withCgroup(2 ** 30, (prefix) => rowOf("device, in a pod's cgroup", { ...device, prefix }, writers)),
        );
    });
    return { title: '4 KiB random reads at depth 1 beside writers that sync each write, IOPS', rows };
  });
}

export function benchDegraded(): Promise<Report> {
  needDebianPackages('fio');
  return withVolume(DATA_GIB, async (volume, _, rig) => {
    await runJob(volume, 'write-1M-qd8');
    const read = async () => (await runJob(volume, 'read-1M-qd8')).speed;
    const without = (target: string) => async () => {
      rig.local('kill', target);
      return read().finally(() => rig.local('start', target));
    };
    const { healthy, node, zone } = await inRounds({
      // The first read lets the agents that were restarted compile their code.
      healthy: () => read().then(read),
      node: without('zone-1-node-1'),
      zone: without('zone-1'),
    });
    const rows = Object.entries({ node, zone }).map(([down, own]) => ({ down, ...compared(own, 'healthy', healthy) }));
    return { title: 'Sequential reads with a part of the pool down, MiB/s', rows };
  });
}
