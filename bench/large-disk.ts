// An agent with the 20 million blocks of a 20 TB disk. The index and the lists are real, and the containers are empty.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { PAGE_BYTES } from '../src/codec/checksum.js';
import { keyOf } from '../src/repair-agent/blocks/block-keys.js';
import { END_PAGE } from '../src/repair-agent/containers/container-files.js';
import { ContainerIndex } from '../src/repair-agent/containers/container-index.js';
import { IndexFile } from '../src/repair-agent/containers/index-file.js';
import { LIMITS } from '../src/repair-agent/containers/limits.js';
import { range } from '../src/system/collections.js';
import { realSystem } from '../src/system/system.js';
import { hexOf } from '../src/system/tree/paged-tree.js';
import { comparedIn, inRounds, rounded, type Report } from './figures.js';
import { dropCaches } from './fio.js';
import { blockAt, makeDisk, POOL } from './lone-agent.js';
import { withScratch } from './rig.js';

const PROGRAM = 'build/bench/large-disk-start.js';

/** Gives the disk an index of so many blocks of 1 MiB. */
async function fill(disk: string, blocks: number): Promise<void> {
  const path = join(disk, 'containers');
  mkdirSync(disk);
  await makeDisk(disk, blocks);
  mkdirSync(path);
  const indexFile = await IndexFile.open(realSystem(), path, false);
  const index = await ContainerIndex.load(indexFile.tree, LIMITS.thinBytes / PAGE_BYTES);
  const shape = { headerPages: 1, dataPages: 256 };
  const entryPages = shape.headerPages + shape.dataPages;
  const perContainer = Math.ceil(LIMITS.containerBytes / PAGE_BYTES / entryPages);
  for (let first = 0; first < blocks; first += perContainer) {
    const container = hexOf(1 + first / perContainer, 4) + randomBytes(8).toString('hex');
    writeFileSync(join(path, container), '');
    for (const each of range(Math.min(perContainer, blocks - first)))
      index.move(keyOf(POOL, blockAt(first + each)), undefined, { container, page: entryPages * each, ...shape });
    if ((first / perContainer) % 16 === 0 || first + perContainer >= blocks)
      await indexFile.commit({ container, page: END_PAGE });
  }
  await indexFile.close();
}

/** large-disk-start.ts says what the figures are. */
function start(path: string, blocks: number, then: 'prepare' | 'crash' | 'count') {
  dropCaches();
  // The flag is the one that the chart gives an agent.
  const output = execFileSync(process.execPath, ['--max-semi-space-size=4', PROGRAM, path, String(blocks), then], {
    encoding: 'utf8',
  });
  return JSON.parse(output) as { ms: number; censusSeconds: number; peakMiB: number };
}

export async function benchLargeDisk(): Promise<Report> {
  const sizes = { large: Number(process.env.BLOCKS ?? 20_000_000), small: 20_000 };
  // Bundled, since a loader of TypeScript would count in the agent's memory.
  const how = { bundle: true, platform: 'node', format: 'esm', packages: 'external' } as const;
  await build({ ...how, entryPoints: ['bench/large-disk-start.ts'], outfile: PROGRAM });
  return withScratch(async (scratch) => {
    for (const [name, blocks] of Object.entries(sizes)) {
      await fill(join(scratch, name), blocks);
      start(join(scratch, name), blocks, 'prepare');
    }
    const starts = (name: keyof typeof sizes) => () => {
      const clean = start(join(scratch, name), sizes[name], 'crash');
      return { ...start(join(scratch, name), sizes[name], 'count'), cleanMs: clean.ms };
    };
    const { large, small } = await inRounds({ large: starts('large'), small: starts('small') });
    const containers = join(scratch, 'large', 'containers');
    const rows = [
      { work: 'clean start, ms', ...comparedIn('cleanMs', large, small) },
      { work: 'start after a crash, ms', ...comparedIn('ms', large, small) },
      { work: 'census, s', ...comparedIn('censusSeconds', large, small) },
      { work: 'peak memory, MiB', ...comparedIn('peakMiB', large, small) },
      { work: 'files in containers', ours: readdirSync(containers).length },
      { work: 'index, MiB', ours: rounded(statSync(join(containers, 'index')).size / 2 ** 20) },
    ];
    return { title: 'An agent with 20 million blocks. The peer has 20,000', rows };
  });
}
