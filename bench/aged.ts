// A volume of which half the pages were overwritten at random, beside itself when it was new.
import { setTimeout } from 'node:timers/promises';
import { at } from '../src/system/collections.js';
import { compared, inRounds, needDebianPackages, type Report } from './figures.js';
import { DATA_GIB, fio, runJob, warmJob, type Job, type Target } from './fio.js';
import { Rig } from './rig.js';

const SMALL_WRITES: Job[] = ['randwrite-4k-qd32', 'randwrite-4k-fsync'];
const ROWS = ['read-1M-qd8 at once', 'read-1M-qd8 after two minutes at rest', ...SMALL_WRITES];

const scan = async (volume: Target) => (await runJob(volume, 'read-1M-qd8')).speed;

async function smallWrites(volume: Target): Promise<number[]> {
  const speeds: number[] = [];
  for (const job of SMALL_WRITES) speeds.push((await warmJob(volume, job)).speed);
  return speeds;
}

/** Small writes age a volume, so the new one's are timed first, and it is then filled again. */
async function round(volume: Target): Promise<{ fresh: number[]; aged: number[] }> {
  await runJob(volume, 'write-1M-qd8');
  const read = await scan(volume).then(() => scan(volume));
  const fresh = [read, read, ...(await smallWrites(volume))];
  await runJob(volume, 'write-1M-qd8');
  await fio(volume, `--rw=randwrite --bs=4k --iodepth=128 --io_size=${DATA_GIB * 512}M`);
  // The whole volume must be scanned, however long that takes.
  const atOnce = (await runJob(volume, 'read-1M-qd8', '--runtime=0')).speed;
  await setTimeout(120_000);
  return { fresh, aged: [atOnce, await scan(volume), ...(await smallWrites(volume))] };
}

export async function benchAged(): Promise<Report> {
  needDebianPackages('fio');
  const { rounds } = await inRounds({ rounds: () => Rig.run({}, (rig) => rig.withVolume(DATA_GIB, round)) });
  const column = (side: 'aged' | 'fresh', row: number) => rounds.map((each) => at(each[side], row));
  return {
    title: 'An aged volume: MiB/s for 1M jobs, IOPS for 4k',
    rows: ROWS.map((job, row) => ({ job, ...compared(column('aged', row), 'fresh', column('fresh', row)) })),
  };
}
