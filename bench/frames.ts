// What compression saves, and what it and encryption cost.
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PAGE_BYTES } from '../src/codec/checksum.js';
import type { Compression } from '../src/crds/volume.js';
import { at, range, sum } from '../src/system/collections.js';
import { realSystem } from '../src/system/system.js';
import { Packer } from '../src/volume/frames/packer.js';
import { inRounds, median, needDebianPackages, ratioOf, rounded, secondsFor, type Report } from './figures.js';
import { DATA_GIB, fio, JOB_NAMES, runJob, type Target } from './fio.js';
import { Postgres } from './postgres.js';
import { Rig } from './rig.js';

const CHUNK_BYTES = 1 << 20;
const ZEROS = Buffer.alloc(PAGE_BYTES);

/** In chunks, and without the pages of zeros, which a volume does not store. */
function pagesIn(paths: readonly string[]): Buffer[] {
  const pages = paths.flatMap((path) => {
    const content = readFileSync(path);
    const all = range(Math.floor(content.length / PAGE_BYTES)).map((page) =>
      content.subarray(page * PAGE_BYTES, (page + 1) * PAGE_BYTES),
    );
    return all.filter((page) => !page.equals(ZEROS));
  });
  const whole = Buffer.concat(pages);
  return range(Math.ceil(whole.length / CHUNK_BYTES)).map((index) =>
    whole.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES),
  );
}

const filesUnder = (directory: string) =>
  readdirSync(directory, { recursive: true, encoding: 'utf8' })
    .map((name) => join(directory, name))
    .filter((path) => statSync(path).isFile());

async function packing(chunks: readonly Buffer[], compression: Compression) {
  const packer = new Packer(realSystem(), compression, undefined, () => true);
  const [bytes, into] = [sum(chunks.map(({ length }) => length)), Buffer.alloc(CHUNK_BYTES)];
  let [frameBytes, packSeconds, unpackSeconds] = [0, 0, 0];
  for (const chunk of chunks) {
    const startMs = performance.now();
    const frames = await packer.pack(0, chunk);
    packSeconds += (performance.now() - startMs) / 1000;
    unpackSeconds += await secondsFor(() => packer.unpack(0, frames, into.subarray(0, chunk.length)));
    frameBytes += frames.bytes.length + frames.sizes.length;
  }
  return {
    ratio: bytes / frameBytes,
    pack: bytes / CHUNK_BYTES / packSeconds,
    unpack: bytes / CHUNK_BYTES / unpackSeconds,
  };
}

export async function benchCompression(): Promise<Report> {
  const kinds = await Postgres.run(200_000, undefined, async (postgres) => {
    await postgres.load().then(() => postgres.update());
    return {
      "PostgreSQL's tables and indexes": pagesIn(filesUnder(join(postgres.data, 'base'))),
      'its WAL': pagesIn(filesUnder(join(postgres.data, 'pg_wal'))),
      'the Node.js binary': pagesIn([process.execPath]),
    };
  });
  const rows = [];
  for (const [data, chunks] of Object.entries(kinds)) {
    const sides = await inRounds({ lz4: () => packing(chunks, 'lz4'), zstd: () => packing(chunks, 'zstd') });
    for (const [codec, rounds] of Object.entries(sides)) {
      const of = (field: 'ratio' | 'pack' | 'unpack') => rounded(median(rounds.map((each) => each[field])));
      rows.push({ data, codec, ratio: of('ratio'), packMiBs: of('pack'), unpackMiBs: of('unpack') });
    }
  }
  return { title: 'Each page on its own, on one thread', rows };
}

/** Serves a new volume for each list of flags, all at once, so that they can take turns at each job. */
function servingAll<T>(
  rig: Rig,
  flags: readonly string[][],
  use: (volumes: Target[]) => Promise<T>,
  served: Target[] = [],
): Promise<T> {
  const own = flags[served.length];
  if (!own) return use(served);
  const name = `v${served.length}`;
  rig.unilrc('volume', 'create', name, '--size', `${DATA_GIB}Gi`, ...own);
  const options = { socket: join(rig.root, `${name}.sock`), flags: own[0] === '--key-file' ? own : [] };
  return rig.serving(name, (volume) => servingAll(rig, flags, use, [...served, volume]), options);
}

/** fio writes random bytes, so all that differs is the cost of finding that out, and of the cipher. */
export function benchFrameCosts(): Promise<Report> {
  needDebianPackages('fio');
  return Rig.run({}, (rig) => {
    const keyFile = join(rig.root, 'key');
    writeFileSync(keyFile, 'a passphrase');
    return servingAll(rig, [['--compression', 'none'], [], ['--key-file', keyFile]], async (volumes) => {
      for (const volume of volumes) {
        await runJob(volume, 'write-1M-qd8');
        await fio(volume, '--rw=randread --bs=4k --iodepth=32 --time_based --runtime=5');
      }
      const rows = [];
      for (const job of JOB_NAMES) {
        const on = (index: number) => async () => (await runJob(at(volumes, index), job)).speed;
        const { none, zstd, encrypted } = await inRounds({ none: on(0), zstd: on(1), encrypted: on(2) });
        rows.push({
          job,
          none: rounded(median(none)),
          zstdOverNone: ratioOf(zstd, none),
          encryptedOverZstd: ratioOf(encrypted, zstd),
        });
      }
      return { title: 'fio on data that does not compress: MiB/s for 1M jobs, IOPS for 4k', rows };
    });
  });
}
