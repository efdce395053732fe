// An engine's bounds: its memory as the map grows, and its longest pause when nodes fail.
import { statSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { at, must, range } from '../src/system/collections.js';
import { needDebianPackages, residentMiB, rounded, type Report } from './figures.js';
import { fio } from './fio.js';
import { withVolume, type Rig } from './rig.js';

export function benchMap(): Promise<Report> {
  needDebianPackages('fio');
  const job = '--rw=randwrite --bs=4k --iodepth=128 --size=16T --norandommap --random_generator=tausworthe64';
  return withVolume(16 << 10, async (volume, pid) => {
    const peaks: { writtenGiB: number; peakMiB: number }[] = [];
    for (const writtenGiB of [1, 10]) {
      await fio(volume, `${job} --randseed=${writtenGiB} --io_size=${writtenGiB - (peaks.at(-1)?.writtenGiB ?? 0)}G`);
      peaks.push({ writtenGiB, peakMiB: residentMiB(pid, 'VmHWM') });
    }
    const rows = peaks.map((row) => ({ ...row, ratio: rounded(row.peakMiB / at(peaks, 0).peakMiB) }));
    return { title: "The engine's peak resident memory, after random 4 KiB writes over 16 TiB", rows };
  });
}

/** The members that are being sent entries come first, since their copies are the longest. */
function journalNodes(rig: Rig): string[] {
  const copies = rig.files().filter((path) => path.endsWith('/copy'));
  return copies
    .sort((a, b) => statSync(b).size - statSync(a).size)
    .map((path) => must(/zone-\d-node-\d/.exec(path))[0]);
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
    const { longestMs } = await withVolume(1, async (volume, _, rig) => {
      const running = fio(volume, '--rw=randwrite --bs=64k --fsync=1 --time_based --runtime=15 --size=1G');
      await setTimeout(4000);
      process.kill(rig.pidOf('control'), 'SIGKILL');
      for (const node of pick(journalNodes(rig))) process.kill(rig.pidOf(node), signal);
      return running;
    });
    rows.push({ fault, longestMs: rounded(longestMs) });
  }
  const title = 'The slowest write or flush, with the control process killed too';
  return { title, rows: rows.map((row) => ({ ...row, ratio: rounded(row.longestMs / at(rows, 0).longestMs) })) };
}
