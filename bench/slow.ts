// What a slow agent costs a volume, beside the same agent dead.
import { execFileSync } from 'node:child_process';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { at, leastBy, must } from '../src/system/collections.js';
import { compared, inRounds, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, runJob, runJobs, type Outcome, type Target } from './fio.js';
import { withScratch, withVolume, type Rig } from './rig.js';

/** Begins a fault in a process, and returns what ends it. */
type Strike = (pid: number, flags: string) => () => void;

const FAULTS = {
  frozen: (pid) => {
    process.kill(pid, 'SIGSTOP');
    return () => process.kill(pid, 'SIGCONT');
  },
  'stopped 90%': (pid) => {
    let tick = 0;
    const step = () => process.kill(pid, tick++ % 10 === 9 ? 'SIGCONT' : 'SIGSTOP');
    const timer = setInterval(step, 100);
    step();
    return () => {
      clearInterval(timer);
      process.kill(pid, 'SIGCONT');
    };
  },
  '2 s syncs': (pid, flags) => {
    writeFileSync(join(flags, String(pid)), '2000');
    return () => rmSync(join(flags, String(pid)));
  },
} satisfies Record<string, Strike>;

/** The worst node to strike: one whose copy of the journal the next flush would wait for. */
async function activeMember(rig: Rig, volume: Target): Promise<string> {
  await fio(volume, '--rw=write --bs=4k --fsync=1 --number_ios=8');
  const copies = rig.files().filter((path) => path.endsWith('/copy'));
  const newest = must(leastBy(copies, (path) => -(statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0)));
  return at(relative(join(rig.root, 'nodes'), newest).split('/'), 0);
}

/** Each side has a pool of its own, filled and warm. */
const onWarmVolume = (use: (volume: Target, rig: Rig) => Promise<Outcome[]>) =>
  withVolume(DATA_GIB, async (volume, _, rig) => {
    await runJob(volume, 'write-1M-qd8');
    await fio(volume, '--rw=randread --bs=4k --iodepth=32 --time_based --runtime=5');
    return use(volume, rig);
  });

/** The fault begins anew with each job, so that the time it takes to notice counts. */
const under = (strike: Strike, flags: string) => () =>
  onWarmVolume(async (volume, rig) => {
    const outcomes: Outcome[] = [];
    for (const job of JOB_NAMES) {
      while (!rig.unilrc('status').includes('Healthy')) await pause(1000);
      const end = strike(rig.pidOf(await activeMember(rig, volume)), flags);
      outcomes.push(await runJob(volume, job).finally(end));
    }
    return outcomes;
  });

export function benchSlow(): Promise<Report> {
  needDebianPackages('fio');
  return withScratch(async (flags) => {
    const library = join(flags, 'slow-sync.so');
    execFileSync('cc', ['-O2', '-shared', '-fPIC', 'test/support/slow-sync.c', '-o', library]);
    Object.assign(process.env, { LD_PRELOAD: library, SLOW_SYNC_DIR: flags });
    const dead = () =>
      onWarmVolume(async (volume, rig) => {
        rig.local('kill', await activeMember(rig, volume));
        return runJobs(volume);
      });
    const slow = Object.fromEntries(Object.entries(FAULTS).map(([name, strike]) => [name, under(strike, flags)]));
    const rounds = await inRounds<Record<string, Outcome[]>>({ dead, ...slow }).finally(() => {
      delete process.env.LD_PRELOAD;
    });
    const column = (side: string, job: number, figure: keyof Outcome) =>
      must(rounds[side]).map((outcomes) => at(outcomes, job)[figure]);
    const rows = Object.keys(FAULTS).flatMap((agent) =>
      JOB_NAMES.map((job, index) => ({
        agent,
        job,
        ...compared(column(agent, index, 'speed'), 'dead', column('dead', index, 'speed')),
        longestMs: rounded(Math.max(...column(agent, index, 'longestMs'))),
        deadLongestMs: rounded(Math.max(...column('dead', index, 'longestMs'))),
      })),
    );
    return { title: 'One agent of twelve is slow: MiB/s for 1M jobs, IOPS for 4k', rows };
  });
}
