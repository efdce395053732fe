// The container store of format 2: its writes beside a file for each block.
import { randomBytes } from 'node:crypto';
import { pageChecksums } from '../src/codec/checksum.js';
import { createCode } from '../src/codec/index.js';
import { digestOf } from '../src/protocol/stripe.js';
import { BlockStore } from '../src/repair-agent/blocks/block-store.js';
import { DataDisk } from '../src/repair-agent/disk/data-disk.js';
import { range } from '../src/system/collections.js';
import { asId } from '../src/system/ids.js';
import { mapLimited } from '../src/system/limits.js';
import { allocate } from '../src/system/memory.js';
import { realSystem } from '../src/system/system.js';
import { compared, inRounds, type Report } from './figures.js';
import { withScratch } from './rig.js';

const system = realSystem();
const DEPTH = 16;

/** Blocks a second, after a tenth as many to warm up. */
async function rateOf(count: number, write: (seq: number) => Promise<void>): Promise<number> {
  await mapLimited(range(count / 10), DEPTH, (seq) => write(count + seq));
  const startMs = performance.now();
  await mapLimited(range(count), DEPTH, write);
  return (1000 * count) / (performance.now() - startMs);
}

async function compareWrites(blockBytes: number, count: number) {
  const data = allocate(blockBytes).fill(randomBytes(blockBytes));
  const code = createCode({ zones: 3 });
  const digests = range(code.n).map(() => digestOf(pageChecksums(data)));
  const id = '1'.repeat(24);
  const rateIn = (format: 1 | 2) => () =>
    withScratch(async (path) => {
      const disk = await DataDisk.open(system, path);
      if (format === 2) await disk.raiseFormat();
      const store = Object.assign(new BlockStore(system, disk, asId(id), code, () => undefined), {
        mayHaveFiles: format === 1,
      });
      const blockOf = (seq: number) => ({ stripe: { owner: asId<'volume'>(id), run: asId<'run'>(id), seq }, slot: 0 });
      const write = (seq: number) => store.write(blockOf(seq), digests, data, { purpose: 'data' });
      return rateOf(count, write).finally(() => disk.close());
    });
  const { containers, files } = await inRounds({ containers: rateIn(2), files: rateIn(1) });
  return { work: `write ${blockBytes >> 10} KiB, blocks/s`, ...compared(containers, 'peer', files) };
}

export async function benchContainers(): Promise<Report> {
  const writes = [await compareWrites(1 << 20, 1000), await compareWrites(16 << 10, 10_000)];
  return { title: 'Writes to containers. The peer is a file for each block', rows: writes };
}
