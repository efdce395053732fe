// The time for each block to rebuild a disk of a million, beside one of 10,000. The blocks are 4 KiB.
import { readdirSync } from 'node:fs';
import { poll, realClock } from '../src/system/clock.js';
import { compared, inRounds, type Report } from './figures.js';
import { loneAgentOn, makeDisk } from './lone-agent.js';
import { withScratch } from './rig.js';

/** From the agent's start to the last block, with a survey every three seconds as from a controller. */
function rebuild(blocks: number) {
  return withScratch(async (path) => {
    await makeDisk(path, blocks);
    const start = await loneAgentOn(path);
    const startMs = performance.now();
    const { maintenance, stop } = await start();
    const surveys = setInterval(() => void maintenance.survey(false), 3000);
    await poll(realClock, { everyMs: 20, forMs: Infinity }, () => maintenance.shard.rebuiltBlocks >= blocks);
    const microseconds = (1000 * (performance.now() - startMs)) / blocks;
    clearInterval(surveys);
    const { missing } = await maintenance.survey(true);
    await stop();
    if (missing.length > 0) throw new Error('the disk still lacks blocks');
    return { microseconds, files: readdirSync(`${path}/containers`).length };
  });
}

export async function benchLargeRebuild(): Promise<Report> {
  await rebuild(10_000);
  const sides = { small: () => rebuild(10_000), large: () => rebuild(Number(process.env.BLOCKS ?? 1_000_000)) };
  const { small, large } = await inRounds(sides);
  const figures = (rounds: typeof small) => rounds.map(({ microseconds }) => microseconds);
  return {
    title: 'Microseconds for each rebuilt block, of a million. The peer is a disk of 10,000',
    rows: [
      { ...compared(figures(large), 'peer', figures(small)), files: Math.max(...large.map(({ files }) => files)) },
    ],
  };
}
