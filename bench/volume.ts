// The speed of a volume: beside Ceph's LRC pool of the same shape, aged, mounted, and with nodes down.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { at, must } from '../src/system/collections.js';
import { Ceph } from './ceph.js';
import { compared, inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, runJob, runJobs, type Outcome } from './fio.js';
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

/** Overwriting half of it at random takes it past the point where compaction starts. */
export async function benchAged(): Promise<Report> {
  needDebianPackages('fio');
  const order = [...JOB_NAMES.slice(1), at(JOB_NAMES, 0)];
  const { rounds } = await inRounds({
    rounds: () =>
      withVolume(DATA_GIB, async (volume, _, rig) => {
        const [fill, ...rest] = await runJobs(volume);
        await fio(volume, `--rw=randwrite --bs=4k --iodepth=128 --randseed=2 --io_size=${DATA_GIB * 512}M`);
        const before = rig.blocks();
        const aged = await runJobs(volume, order.slice(0, -1));
        const left = new Set(rig.blocks().map(({ path }) => path));
        const freed = before.filter(({ path }) => !left.has(path)).length / before.length;
        return { fresh: [...rest, must(fill)], aged: [...aged, await runJob(volume, 'write-1M-qd8')], freed };
      }),
  });
  const [aged, fresh] = [rounds.map((round) => round.aged), rounds.map((round) => round.fresh)];
  const freed = Math.round(100 * median(rounds.map((round) => round.freed)));
  return {
    title: `An aged volume, of whose stripes compaction freed ${freed}% meanwhile: ${UNITS}`,
    rows: order.map((job, index) => ({ job, ...compared(column(aged, index), 'fresh', column(fresh, index)) })),
  };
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
