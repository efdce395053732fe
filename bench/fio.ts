// The fio jobs that every volume figure is quoted on.
import { execFile, execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import * as z from 'zod';
import { at } from '../src/system/collections.js';
import { busySeconds } from './figures.js';

/** The first job fills this much, and the others work within it. */
export const DATA_GIB = Number(process.env.DATA_GIB ?? 4);
const timed = `--time_based --runtime=${Number(process.env.SECONDS_PER_JOB ?? 10)}`;

export const JOBS = {
  'write-1M-qd8': '--rw=write --bs=1M --iodepth=8',
  'read-1M-qd8': '--rw=read --bs=1M --iodepth=8 --runtime=20',
  'randread-4k-qd32': `--rw=randread --bs=4k --iodepth=32 ${timed}`,
  'randread-4k-qd1': `--rw=randread --bs=4k --iodepth=1 ${timed}`,
  'randwrite-4k-qd32': `--rw=randwrite --bs=4k --iodepth=32 --fsync=32 ${timed}`,
  'randwrite-4k-fsync': `--rw=randwrite --bs=4k --iodepth=1 --fsync=1 ${timed}`,
  'randrw-8k-qd16': `--rw=randrw --rwmixread=70 --bs=8k --iodepth=16 --fsync=16 ${timed}`,
};
export type Job = keyof typeof JOBS;
export const JOB_NAMES = Object.keys(JOBS) as Job[];

export interface Target {
  /** The options that name it to fio. */
  readonly device: readonly string[];
  /** The words that go before `fio`. */
  readonly prefix?: readonly string[];
  /** Empties any cache that it has besides the kernel's. */
  forget?(): void;
}

export interface Outcome {
  /** MiB/s for blocks of 1 MiB, and IOPS for the others. */
  readonly speed: number;
  readonly bytes: number;
  /** Of the whole machine, fio included. */
  readonly cpuSecondsPerGiB: number;
  readonly p99Ms: number;
  readonly longestMs: number;
}

const latency = z.object({ max: z.number(), percentile: z.record(z.string(), z.number()).optional() });
const direction = z.object({ io_bytes: z.number(), bw_bytes: z.number(), iops: z.number(), clat_ns: latency });
const report = z.object({
  jobs: z.array(z.object({ read: direction, write: direction, sync: z.object({ lat_ns: latency }) })),
});

export function dropCaches(target?: Target): void {
  execFileSync('sync');
  writeFileSync('/proc/sys/vm/drop_caches', '1');
  target?.forget?.();
}

/** A write job ends with a flush. */
export async function fio({ device, prefix = [] }: Target, options: string): Promise<Outcome> {
  const usual = `--name=bench --size=${DATA_GIB}G --end_fsync=1 --refill_buffers --output-format=json`;
  const before = busySeconds();
  const [program = '', ...args] = [...prefix, 'fio', ...`${usual} ${options}`.split(' '), ...device];
  const { stdout } = await promisify(execFile)(program, args);
  const { read, write, sync } = at(report.parse(JSON.parse(stdout.slice(stdout.indexOf('{')))).jobs, 0);
  const latencies = [read.clat_ns, write.clat_ns, sync.lat_ns];
  return {
    speed: options.includes('--bs=1M') ? (read.bw_bytes + write.bw_bytes) / 2 ** 20 : read.iops + write.iops,
    bytes: read.io_bytes + write.io_bytes,
    cpuSecondsPerGiB: ((busySeconds() - before) * 2 ** 30) / (read.io_bytes + write.io_bytes),
    p99Ms: Math.max(...latencies.map(({ percentile }) => percentile?.['99.000000'] ?? 0)) / 1e6,
    longestMs: Math.max(...latencies.map(({ max }) => max)) / 1e6,
  };
}

/** A read job starts with the caches empty. */
export function runJob(target: Target, job: Job, ...moreOptions: string[]): Promise<Outcome> {
  if (/read|rw/.test(job)) dropCaches(target);
  return fio(target, [JOBS[job], ...moreOptions].join(' '));
}

/** The job first runs untimed, since a cold process takes several times as long over a request. */
export async function warmJob(target: Target, job: Job): Promise<Outcome> {
  // An agent gets some thirty blocks a second, and compiles its code only after a thousand.
  await fio(target, `${JOBS[job]} --time_based --runtime=${job === 'write-1M-qd8' ? 30 : 4}`);
  return runJob(target, job);
}

export async function runJobs(target: Target, jobs: readonly Job[] = JOB_NAMES): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  for (const job of jobs) outcomes.push(await runJob(target, job));
  return outcomes;
}
