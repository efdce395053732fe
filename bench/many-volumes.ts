// One engine with fifty busy volumes, and with a thousand idle ones.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { sum } from '../src/system/collections.js';
import { mapLimited } from '../src/system/limits.js';
import { cpuAtRest, needDebianPackages, residentMiB, rounded, type Report } from './figures.js';
import { fio } from './fio.js';
import { NodeRig } from './node-rig.js';

const BUSY_JOBS = {
  'write 1 MiB, MiB/s': '--rw=write --bs=1M --iodepth=8',
  'read 1 MiB, MiB/s': '--rw=read --bs=1M --iodepth=8',
  'synced random writes, IOPS': '--rw=randwrite --bs=4k --iodepth=32 --fsync=32 --time_based --runtime=30',
  'random reads, IOPS': '--rw=randread --bs=4k --iodepth=32 --time_based --runtime=15',
};
const BUSY_MIB = 3200;

/** Each job runs on all the volumes at once, which share the same amount of data however many they are. */
function measureBusy(count: number) {
  return NodeRig.run(async (node) => {
    await node.attach(count);
    const figures: Record<string, number> = {};
    for (const [name, job] of Object.entries(BUSY_JOBS)) {
      const startMs = performance.now();
      const outcomes = await Promise.all(node.volumes.map((each) => fio(each, `${job} --size=${BUSY_MIB / count}M`)));
      const isTimed = job.includes('time_based');
      figures[name] = isTimed
        ? sum(outcomes.map(({ speed }) => speed))
        : (1000 * BUSY_MIB) / (performance.now() - startMs);
      figures[`peak MiB after ${name.replace(/,.*/, '')}`] = residentMiB(node.engine, 'VmHWM');
    }
    return figures;
  });
}

export async function benchBusyVolumes(): Promise<Report> {
  needDebianPackages('fio');
  const [few, many] = [await measureBusy(4), await measureBusy(50)];
  const rows = Object.entries(many).map(([figure, value]) => {
    const peer = few[figure] ?? NaN;
    return { figure, fifty: rounded(value), four: rounded(peer), ratio: rounded(value / peer) };
  });
  return { title: 'Busy volumes in one engine, with a budget of 512 MiB', rows };
}

const WATCH_SECONDS = 60;

/** The syncs that the processes make meanwhile, apart from those of the disks' health probes, which are in tmp. */
async function syncsOf(pids: readonly number[], work: Promise<unknown>): Promise<number> {
  const args = ['-fqy', '--trace=fsync,fdatasync,syncfs', ...pids.flatMap((pid) => ['-p', String(pid)])];
  const strace = spawn('strace', args, { stdio: ['ignore', 'ignore', 'pipe'] });
  let output = '';
  strace.stderr.on('data', (chunk) => (output += String(chunk)));
  await work;
  strace.kill();
  await once(strace, 'close');
  const paths = [...output.matchAll(/sync\w*\(\d+<([^>]*)>/g)].map(([, path = '']) => path);
  const probes = paths.filter((path) => /\/node-\d+\/tmp/.test(path)).length;
  if (probes === 0) throw new Error(`strace saw none of the health probes: ${output.slice(0, 200)}`);
  return paths.length - probes;
}

export function benchIdleVolumes(): Promise<Report> {
  needDebianPackages('fio', 'strace');
  return NodeRig.run(async (node) => {
    const measure = async (volumes: number) => {
      await node.attach(volumes);
      await mapLimited(node.volumes, 4, (each) => fio(each, '--rw=write --bs=1M --size=1M'));
      await setTimeout(2 * WATCH_SECONDS * 1000);
      const apiWrites = () => node.cluster.writes('[a-z]+');
      const before = await apiWrites();
      const [cpuPercent] = await Promise.all([cpuAtRest(node.engine), setTimeout(WATCH_SECONDS * 1000)]);
      const apiWritesAMinute = (await apiWrites()) - before;
      const syncs = await syncsOf([node.engine, ...node.agents], setTimeout(WATCH_SECONDS * 1000));
      return {
        volumes,
        apiWritesAMinute,
        syncs,
        engineMiB: residentMiB(node.engine),
        engineCpuPercent: rounded(cpuPercent),
      };
    };
    const rows = [await measure(0), await measure(Number(process.env.VOLUMES ?? 1000))];
    return { title: 'Idle volumes in one engine, each of which has been written', rows };
  });
}
