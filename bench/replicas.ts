// A volume beside three replicas, which is what its users have today: speed, and disk taken.
import { setTimeout as pause } from 'node:timers/promises';
import { at, range } from '../src/system/collections.js';
import { Ceph } from './ceph.js';
import { compared, inRounds, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, runJob, runJobs, type Outcome, type Target } from './fio.js';
import { withVolume, type Rig } from './rig.js';

const SPACE_MIB = 512;
/** Longer than a volume waits to checkpoint, which is when compaction frees stripes. */
const REST_SECONDS = 45;

async function warmJobs(target: Target): Promise<Outcome[]> {
  await runJob(target, 'write-1M-qd8');
  await fio(target, '--rw=randread --bs=4k --iodepth=32 --time_based --runtime=5');
  return runJobs(target);
}

export async function benchReplicas(): Promise<Report> {
  needDebianPackages('fio');
  const { ours, replicas } = await inRounds({
    ours: () => withVolume(DATA_GIB, warmJobs),
    replicas: () => Ceph.run('replicas', DATA_GIB, warmJobs),
  });
  const speeds = (rounds: Outcome[][], job: number) => rounds.map((outcomes) => at(outcomes, job).speed);
  return {
    title: 'fio on 6-of-12 and on three replicas: MiB/s for 1M jobs, IOPS for 4k',
    rows: JOB_NAMES.map((job, index) => ({
      job,
      ...compared(speeds(ours, index), 'replicas', speeds(replicas, index)),
    })),
  };
}

/** What the blocks take on the disks, over the volume's data, once that has stood still for a while. */
async function costAtRest(rig: Rig): Promise<number> {
  const diskBytes = () => rig.storedBytes();
  for (let lastBytes = -1, bytes = diskBytes(); ; [lastBytes, bytes] = [bytes, diskBytes()]) {
    if (bytes === lastBytes) return bytes / (SPACE_MIB * 2 ** 20);
    await pause(REST_SECONDS * 1000);
  }
}

export function benchSpace(): Promise<Report> {
  needDebianPackages('fio');
  return withVolume(1, async (volume, _, rig) => {
    const overwriteHalf = (seed: number) =>
      fio(
        volume,
        `--size=${SPACE_MIB}M --rw=randwrite --bs=16k --iodepth=32 --randrepeat=0 --randseed=${seed} --io_size=${SPACE_MIB / 2}M`,
      );
    const rowFor = async (state: string) => {
      const cost = await costAtRest(rig);
      return { state, diskPerByte: rounded(cost), overReplicas: rounded(cost / 3) };
    };
    await fio(volume, `--size=${SPACE_MIB}M --rw=write --bs=1M --iodepth=8`);
    const rows = [await rowFor('written once')];
    for (const seed of range(4)) await overwriteHalf(seed);
    rows.push(await rowFor('overwritten twice at random'));
    // A snapshot of the volume as it is holds no more data than the volume, so the ratio keeps its meaning.
    for (const turn of range(4)) {
      await overwriteHalf(4 + turn);
      rig.unilrc('snapshot', 'create', `s${turn}`, '--volume', 'bench');
      if (turn > 0) rig.unilrc('snapshot', 'delete', `s${turn - 1}`);
    }
    rows.push(await rowFor('twice more, with snapshots taken and dropped in turn'));
    return { title: `Disk for each byte of a 6-of-12 volume that holds ${SPACE_MIB} MiB`, rows };
  });
}
