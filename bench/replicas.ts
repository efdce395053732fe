// A volume beside three replicas, which is what its users have today.
import { at } from '../src/system/collections.js';
import { Ceph } from './ceph.js';
import { compared, inRounds, needDebianPackages, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, runJob, runJobs, type Outcome, type Target } from './fio.js';
import { withVolume } from './rig.js';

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
