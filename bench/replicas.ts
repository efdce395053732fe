// A volume beside three replicas, which is what its users have today, and beside a plain file at the same distance.
import { execFileSync } from 'node:child_process';
import { at } from '../src/system/collections.js';
import { Ceph } from './ceph.js';
import { compared, inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, JOB_NAMES, warmJob, type Outcome, type Target } from './fio.js';
import { withScratch, withVolume } from './rig.js';

async function warmJobs(target: Target): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  for (const job of JOB_NAMES) outcomes.push(await warmJob(target, job));
  return outcomes;
}

function withFloor<T>(use: (floor: Target) => Promise<T>): Promise<T> {
  return withScratch(async (root) => {
    const script = (verb: string, stdout: 'ignore' | 'pipe' = 'ignore') =>
      execFileSync('bench/peers/floor.sh', [verb, root, String(DATA_GIB)], {
        encoding: 'utf8',
        stdio: ['ignore', stdout, 2],
      });
    script('up');
    return use({ device: script('device', 'pipe').trim().split(' ') }).finally(() => script('down'));
  });
}

export async function benchReplicas(): Promise<Report> {
  needDebianPackages('fio', 'nbdkit', 'gnutls-bin');
  const { ours, replicas, floor } = await inRounds({
    ours: () => withVolume(DATA_GIB, warmJobs),
    replicas: () => Ceph.run('replicas', DATA_GIB, warmJobs),
    floor: () => withFloor(warmJobs),
  });
  const speeds = (rounds: Outcome[][], job: number) => rounds.map((outcomes) => at(outcomes, job).speed);
  return {
    title:
      'fio on 6-of-12, on three replicas, and on a plain file behind two hops: MiB/s for 1M jobs, IOPS for the others',
    rows: JOB_NAMES.map((job, index) => ({
      job,
      ...compared(speeds(ours, index), 'replicas', speeds(replicas, index)),
      plainFile: rounded(median(speeds(floor, index))),
    })),
  };
}
