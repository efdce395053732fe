// What a 6-of-12 volume takes on the disks, as du counts all of the agents' directories, and what they write for it.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { range, sum } from '../src/system/collections.js';
import { median, needDebianPackages, rounded, type Report } from './figures.js';
import { fio } from './fio.js';
import { Postgres } from './postgres.js';
import { withVolume, type Rig } from './rig.js';

const MIB = 2 ** 20;
/** A multiple of ten, so that a tenth is whole pages. */
const DATA_MIB = 1030;
const POSTGRES_ROWS = 1_200_000;
const REST_MS = 120_000;
/** A figure that has not moved for this long is at rest. That is longer than any of a volume's timers but a trickle's. */
const STILL_MS = 40_000;
/** A deleted file leaves its directory at once, and the volume only when the filesystem has trimmed it. */
const RECENT_MS = 10_000;

/** du fails if a file goes while it counts, and its total is then still good. */
const du = (path: string) =>
  new Promise<number>((resolve) => execFile('du', ['-s', '-B1', path], (_, stdout) => resolve(parseInt(stdout))));

const rawBytes = (rig: Rig) => du(join(rig.root, 'nodes'));

function writtenByAgents(rig: Rig): number {
  const ofOne = (node: string) => /^write_bytes: (\d+)/m.exec(readFileSync(`/proc/${rig.pidOf(node)}/io`, 'utf8'))?.[1];
  return sum(readdirSync(join(rig.root, 'nodes')).map((node) => Number(ofOne(node))));
}

interface Work {
  readonly name: string;
  /** What the raw bytes are counted against. */
  readonly dataBytes: () => number | Promise<number>;
  /** Returns the bytes that it wrote to the volume. */
  readonly run: () => Promise<number>;
}

/** The peak is looked for twice a second, also during the rest. */
async function measure(rig: Rig, { name, dataBytes, run }: Work): Promise<Report['rows'][number]> {
  const [before, startMs] = [writtenByAgents(rig), performance.now()];
  const sizes: { atMs: number; bytes: number }[] = [];
  let peakOverRecent = 0;
  const ratio = async () => {
    const [raw, bytes, atMs] = [await rawBytes(rig), await dataBytes(), performance.now()];
    sizes.push({ atMs, bytes });
    const recent = sizes.filter((each) => each.atMs > atMs - RECENT_MS).map((each) => each.bytes);
    peakOverRecent = Math.max(peakOverRecent, raw / Math.max(...recent));
    return raw / bytes;
  };
  const running = run();
  const ended = running.then(() => true);
  const underLoad = [await ratio()];
  while (!(await Promise.race([ended, pause(500)]))) underLoad.push(await ratio());
  let peak = Math.max(...underLoad);
  const [writtenBytes, endMs] = [await running, performance.now()];
  let last = { ratio: await ratio(), sinceMs: endMs };
  while (performance.now() < Math.min(endMs + REST_MS, last.sinceMs + STILL_MS)) {
    const now = await pause(500).then(ratio);
    peak = Math.max(peak, now);
    if (Math.abs(now - last.ratio) > 0.001) last = { ratio: now, sinceMs: performance.now() };
  }
  return {
    work: name,
    atRest: rounded(await ratio()),
    medianUnderLoad: rounded(median(underLoad)),
    peak: rounded(peak),
    ...(peakOverRecent < peak && { peakOverRecentSize: rounded(peakOverRecent) }),
    ...(writtenBytes > 0 && { diskWritesPerByte: rounded((writtenByAgents(rig) - before) / writtenBytes) }),
    workSeconds: rounded((endMs - startMs) / 1000),
    secondsToRest: Math.round((last.sinceMs - endMs) / 1000),
  };
}

export function benchSpaceOfRandomBytes(): Promise<Report> {
  needDebianPackages('fio');
  return withVolume(2, async (volume, _, rig) => {
    const job = async (options: string, mib = DATA_MIB) => {
      await fio(volume, `--size=${DATA_MIB}M --io_size=${mib}M ${options}`);
      return mib * MIB;
    };
    const fill = () => job('--rw=write --bs=1M --iodepth=8');
    const trim = () => job('--rw=trim --bs=10M').then(() => 0);
    const overwrite = (mib: number, options: string) =>
      job(`--rw=randwrite --bs=4k --iodepth=32 --randrepeat=0 ${options}`, mib);
    const snapshot = (action: string, turn: number, ...rest: string[]) =>
      rig.unilrc('snapshot', action, `s${turn}`, ...rest);
    const inTurns = async () => {
      for (const turn of range(30)) {
        await overwrite(DATA_MIB / 10, `--randseed=${turn + 1}`);
        snapshot('create', turn, '--volume', 'bench');
        if (turn >= 3) snapshot('delete', turn - 3);
      }
      return 3 * DATA_MIB * MIB;
    };
    const dropAll = () => trim().then(() => ([27, 28, 29].forEach((turn) => snapshot('delete', turn)), 0));
    const dataBytes = () => DATA_MIB * MIB;
    const works: Work[] = [
      { name: 'written once', dataBytes, run: fill },
      { name: 'overwritten three times', dataBytes, run: () => overwrite(3 * DATA_MIB, '--norandommap') },
      // No page comes twice in a tenth, so the last three snapshots hold the volume and two tenths more.
      { name: 'the same, with snapshots in turn', dataBytes: () => 1.2 * dataBytes(), run: inTurns },
      { name: 'trimmed, and its last snapshots deleted', dataBytes, run: dropAll },
      { name: 'filled and trimmed', dataBytes, run: () => fill().then(trim) },
    ];
    const rows = [];
    for (const work of works) rows.push(await measure(rig, work));
    return { title: `Disk for each byte of ${DATA_MIB} MiB of random bytes. Three replicas take 3`, rows };
  });
}

export function benchSpaceOfPostgres(): Promise<Report> {
  return withVolume(4, (_, __, rig) =>
    rig.withDevice(4, (___, device) =>
      Postgres.run(POSTGRES_ROWS, device, async (postgres) => {
        // The seventh field counts sectors written.
        const written = () =>
          512 *
          Number(
            readFileSync(`/sys/block/${basename(device)}/stat`, 'utf8')
              .trim()
              .split(/ +/)[6],
          );
        await postgres.load();
        const before = written();
        const run = () => postgres.update().then(() => written() - before);
        const row = await measure(rig, { name: 'as many updates as rows', dataBytes: () => du(postgres.data), run });
        const [{ logicalBytes, compressedBytes }] = JSON.parse(rig.unilrc('volume', 'list', '-o', 'json')) as [
          { logicalBytes: number; compressedBytes: number },
        ];
        const dataMiB = rounded((await du(postgres.data)) / MIB);
        return {
          title: "Disk for each byte of PostgreSQL's data directory. Three replicas take 3",
          rows: [{ ...row, dataMiB, compression: rounded(logicalBytes / compressedBytes) }],
        };
      }),
    ),
  );
}
