// Rebuilding a wiped node: its speed beside Ceph's, and what it does to a volume's latency.
import { setTimeout } from 'node:timers/promises';
import { poll, realClock } from '../src/system/clock.js';
import { Ceph } from './ceph.js';
import { busySeconds, compared, inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, dropCaches, fio, JOBS, runJob, type Job } from './fio.js';
import { Rig } from './rig.js';

type Gauge = () => number | Promise<number>;

async function reaching(level: number, gauge: Gauge) {
  const reached = await poll(realClock, { everyMs: 50, forMs: 600_000 }, async () => {
    const seen = await gauge();
    return seen >= level && { seen, atMs: performance.now(), cpu: busySeconds() };
  });
  if (!reached) throw new Error('the node was not rebuilt in ten minutes');
  return reached;
}

/** From 2% to 98% of what the node held, which leaves out the time that it takes to notice the loss. */
export async function timeRefill(whole: number, bytesEach: number, gauge: Gauge) {
  const start = await reaching(0.02 * whole, gauge);
  const end = await reaching(0.98 * whole, gauge);
  const [mib, seconds] = [((end.seen - start.seen) * bytesEach) / 2 ** 20, (end.atMs - start.atMs) / 1000];
  return { speed: mib / seconds, seconds, cpuSecondsPerGiB: (1024 * (end.cpu - start.cpu)) / mib };
}

const NODE = 'zone-1-node-1';
export const UNTHROTTLED = { repair: { bandwidthPerNode: '1Ti' } };

export function rebuildNode(rig: Rig) {
  const whole = rig.storedBytes(NODE);
  dropCaches();
  rig.local('wipe', NODE);
  return timeRefill(whole, 1, () => rig.storedBytes(NODE));
}

export async function benchRebuild(): Promise<Report> {
  needDebianPackages('fio');
  const { ours, ceph } = await inRounds({
    ours: () =>
      Rig.run(UNTHROTTLED, async (rig) => {
        await rig.withVolume(DATA_GIB, async (volume) => {
          await runJob(volume, 'write-1M-qd8');
          await checkpointed(rig);
        });
        return rebuildNode(rig);
      }),
    ceph: () =>
      Ceph.run('lrc', DATA_GIB, async (peer) => {
        await runJob(peer, 'write-1M-qd8');
        const whole = await peer.storedBytes(0);
        dropCaches(peer);
        await peer.script('wipe', '0');
        return timeRefill(whole, 1, () => peer.storedBytes(0));
      }),
  });
  const speeds = (rounds: typeof ours) => rounds.map(({ speed }) => speed);
  const cpu = (rounds: typeof ours) => rounded(median(rounds.map(({ cpuSecondsPerGiB }) => cpuSecondsPerGiB)));
  const row = {
    ...compared(speeds(ours), 'ceph', speeds(ceph)),
    cpuSecondsPerGiB: cpu(ours),
    cephCpuSecondsPerGiB: cpu(ceph),
  };
  return { title: 'Rebuilding a wiped node with no limit, MiB/s', rows: [row] };
}

/** Until its stripes are listed, a wiped node learns of them only by gossip. */
async function checkpointed(rig: Rig): Promise<void> {
  const stripes = () => Number(/"stripes": *(\d+)/.exec(rig.unilrc('status', '-o', 'json'))?.[1] ?? 0);
  await reaching(0.98, () => setTimeout(1000).then(() => stripes() / rig.blocks(NODE).length));
}

export function benchForeground(): Promise<Report> {
  needDebianPackages('fio');
  return Rig.run({}, (rig) =>
    rig.withVolume(DATA_GIB, async (volume) => {
      await runJob(volume, 'write-1M-qd8');
      await checkpointed(rig);
      const rows: Report['rows'] = [];
      for (const job of ['randread-4k-qd1', 'randwrite-4k-fsync'] satisfies Job[]) {
        // The rebuild must outlast the job, and its 200 MiB/s allow for this.
        const p99 = async () => (await fio(volume, `${JOBS[job]} --runtime=${DATA_GIB * 1500}ms`)).p99Ms;
        const { healthy, rebuilding } = await inRounds({
          healthy() {
            dropCaches();
            return p99();
          },
          async rebuilding() {
            const [whole, gauge] = [rig.storedBytes(NODE), () => rig.storedBytes(NODE)];
            dropCaches();
            rig.local('wipe', NODE);
            await reaching(1, gauge);
            const ms = await p99();
            if (gauge() >= whole) throw new Error('the rebuild ended before the job did');
            await reaching(0.99 * whole, gauge);
            await setTimeout(3000);
            return ms;
          },
        });
        rows.push({ job, ...compared(rebuilding, 'healthy', healthy) });
      }
      return { title: 'The 99th percentile of latency while a node is rebuilt at the default limit, ms', rows };
    }),
  );
}
