// A volume on 6-of-12 over NBD: its speed beside Ceph's LRC pool of the same shape, and its engine's memory.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { at, must, range } from '../src/system/collections.js';
import { median, needDebianPackages, ratioOf, residentMiB, rounded, unilrc, type Report } from './figures.js';

const ROUNDS = Number(process.env.ROUNDS ?? 3);

const run = (program: string, ...args: string[]) =>
  execFileSync(program, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] });

async function withVolume<T>(
  size: string,
  use: (fioDevice: string[], pid: number, root: string) => T | Promise<T>,
): Promise<T> {
  const root = mkdtempSync(join(tmpdir(), 'unilrc-bench-'));
  const socket = join(root, 'socket');
  try {
    unilrc('local', 'up', root, '-f', 'examples/three-zones.yaml', '--nodes-per-zone', '4');
    unilrc('volume', 'create', 'bench', '--size', size, '--local', root);
    const args = ['dist/cli/main.js', 'volume', 'serve', 'bench', '--socket', socket, '--local', root];
    const engine = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'ignore'] });
    try {
      await Promise.race([once(engine.stdout, 'data'), once(engine, 'exit')]);
      return await use(['--ioengine=nbd', `--uri=nbd+unix:///?socket=${socket}`], must(engine.pid), root);
    } finally {
      engine.kill('SIGKILL');
    }
  } finally {
    unilrc('local', 'down', root);
    rmSync(root, { recursive: true });
  }
}

function onCeph(): string {
  const root = mkdtempSync(join(tmpdir(), 'unilrc-ceph-'));
  try {
    run('bench/peers/ceph-lrc.sh', 'up', root);
    return run('bench/peers/ceph-lrc.sh', 'bench', root);
  } finally {
    run('bench/peers/ceph-lrc.sh', 'down', root);
    rmSync(root, { recursive: true, force: true, maxRetries: 5 });
  }
}

/** MiB/s for the 1 MiB jobs, and IOPS for the others. */
function figuresIn(output: string): Map<string, number> {
  const lines = [...output.matchAll(/^(\S+) +([\d.]+) MiB\/s +(\d+) IOPS/gm)];
  return new Map(lines.map(([, job = '', mib, iops]) => [job, Number(job.includes('1M') ? mib : iops)]));
}

export async function benchVolume(): Promise<Report> {
  needDebianPackages('fio', 'ceph-mon', 'ceph-mgr', 'ceph-osd', 'ceph-common');
  const rounds: Map<string, number>[][] = [];
  while (rounds.length < ROUNDS) {
    rounds.push(
      [await withVolume('4Gi', (device) => run('bench/peers/fio-jobs.sh', ...device)), onCeph()].map(figuresIn),
    );
  }
  const rows = [...at(at(rounds, 0), 0).keys()].map((job) => {
    const [ours = [], ceph = []] = range(2).map((side) => rounds.map((round) => must(at(round, side).get(job), job)));
    return { job, ours: rounded(median(ours)), ceph: rounded(median(ceph)), ratio: ratioOf(ours, ceph) };
  });
  return { title: 'fio on 6-of-12: MiB/s for 1M jobs, IOPS for 4k', rows };
}

export async function benchMap(): Promise<Report> {
  needDebianPackages('fio');
  const rows = await withVolume('16Ti', (device, pid) => {
    const job = [
      '--name=fill',
      '--rw=randwrite',
      '--bs=4k',
      '--iodepth=128',
      '--size=16T',
      '--norandommap',
      '--end_fsync=1',
    ];
    let written = 0;
    const peaks = [1, 10].map((gib) => {
      run(
        'fio',
        ...job,
        '--random_generator=tausworthe64',
        `--randseed=${gib}`,
        `--io_size=${gib - written}G`,
        ...device,
      );
      written = gib;
      return { writtenGiB: gib, peakMiB: residentMiB(String(pid), 'VmHWM') };
    });
    return peaks.map((row) => ({ ...row, ratio: rounded(row.peakMiB / at(peaks, 0).peakMiB) }));
  });
  return { title: "The engine's peak resident memory, after random 4 KiB writes over 16 TiB", rows };
}

const filesIn = (root: string) => readdirSync(join(root, 'nodes'), { recursive: true, encoding: 'utf8' });

/** The members that are being sent entries come first, since their copies are the longest. */
function journalNodes(root: string): string[] {
  const sizeOf = (path: string) => statSync(join(root, 'nodes', path)).size;
  const copies = filesIn(root).filter((path) => path.endsWith('/copy'));
  return copies.sort((a, b) => sizeOf(b) - sizeOf(a)).map((path) => path.replace(/\/.*/, ''));
}

export async function benchPause(): Promise<Report> {
  needDebianPackages('fio');
  const zoneOf = (node = '') => range(4).map((index) => node.replace(/\d+$/, String(index + 1)));
  const faults: [string, NodeJS.Signals, (members: string[]) => string[]][] = [
    ['none', 'SIGKILL', () => []],
    ['two members killed', 'SIGKILL', (members) => members.slice(0, 2)],
    ['two members frozen', 'SIGSTOP', (members) => members.slice(0, 2)],
    ['a zone killed', 'SIGKILL', (members) => zoneOf(members[0])],
    ['a zone frozen', 'SIGSTOP', (members) => zoneOf(members[0])],
  ];
  const rows: { fault: string; longestMs: number }[] = [];
  for (const [fault, signal, pick] of faults) {
    const longestMs = await withVolume('1Gi', async (device, _, root) => {
      const job =
        '--name=pause --rw=randwrite --bs=64k --fsync=1 --time_based --runtime=15 --size=1G --output-format=json';
      const running = promisify(execFile)('fio', [...job.split(' '), ...device]);
      await setTimeout(4000);
      const strike = (name: string, how: NodeJS.Signals) =>
        process.kill(Number(readFileSync(join(root, 'run', `${name}.pid`), 'utf8')), how);
      strike('control', 'SIGKILL');
      for (const node of pick(journalNodes(root))) strike(node, signal);
      const maxima = [...(await running).stdout.matchAll(/lat_ns" : {\s*"min" : \d+,\s*"max" : (\d+)/g)];
      return rounded(Math.max(...maxima.map(([, ns]) => Number(ns))) / 1e6);
    });
    rows.push({ fault, longestMs });
  }
  const title = 'The slowest write or flush, with the control process killed too';
  return { title, rows: rows.map((row) => ({ ...row, ratio: rounded(row.longestMs / at(rows, 0).longestMs) })) };
}
