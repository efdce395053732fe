// One start of an agent, in a process of its own: DISK BLOCKS prepare|crash|count. large-disk.ts runs it.
// It prints the ms until a block has been read. With `count` it waits for the census too, and gives its peak MiB.
import { randomInt } from 'node:crypto';
import { keepHeapSmall } from '../src/daemons/heap.js';
import { LIMITS } from '../src/repair-agent/containers/limits.js';
import { poll, realClock } from '../src/system/clock.js';
import { at, range } from '../src/system/collections.js';
import { mapLimited } from '../src/system/limits.js';
import { residentMiB } from './figures.js';
import { blockAt, loneAgentOn, zeroBlock } from './lone-agent.js';

keepHeapSmall();
const [path = '', count, then] = process.argv.slice(2);
const blocks = Number(count);
const start = await loneAgentOn(path);
const startMs = performance.now();
const { maintenance, stop } = await start();
const store = at(maintenance.shard.stores(), 0);
const write = (index: number, bytes: number) => {
  const { digests, data } = zeroBlock(bytes);
  return store.write(blockAt(index), digests, data, { purpose: 'upkeep' });
};
if (then === 'prepare') await write(0, 4096);
await store.readWhole(blockAt(0));
const ms = performance.now() - startMs;

if (then === 'crash') {
  // As much as can be written without a commit, in blocks all over the index. Its upkeep is kept from committing.
  await store.disk.containers?.use((containers) =>
    Promise.resolve((containers.tidy = () => Promise.resolve(undefined))),
  );
  const large = LIMITS.commitBytes / 2 ** 20 - 16;
  await mapLimited(range(large), 16, () => write(1 + randomInt(blocks - 1), 1 << 20));
  await mapLimited(range(LIMITS.commitChanges - large - 4), 1, () => write(1 + randomInt(blocks - 1), 4096));
}
if (then === 'count') {
  const survey = async () => {
    const { disks, missing } = await maintenance.survey(false);
    if (disks.length > 0 && missing.length > 0) throw new Error('the census has missed blocks');
    return disks.length > 0;
  };
  await poll(realClock, { everyMs: 20, forMs: Infinity }, survey);
}
const figures = { ms, censusSeconds: (performance.now() - startMs) / 1000, peakMiB: residentMiB(process.pid, 'VmHWM') };
if (then !== 'crash') await stop();
process.stdout.write(JSON.stringify(figures), () => process.exit());
