// Lost and damaged blocks are rebuilt, within the limits on traffic and bandwidth.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { storedBlocks } from '../../../bench/stored-blocks.js';
import { BLOCK_TAG, blockIn } from '../../../src/repair-agent/blocks/block-keys.js';
import { ContainerStore } from '../../../src/repair-agent/containers/container-store.js';
import { range, sum } from '../../../src/system/collections.js';
import { realSystem } from '../../../src/system/system.js';
import { keysUnder } from '../../../src/system/tree/paged-tree.js';
import { TestCluster } from '../../support/cluster.js';
import { blockPaths, bytesOfBlock, eventually, expectSameBytes, spoil } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const BLOCK = 256 << 10;
const STRIPES = 8;

async function filled(sizes, code, rest = {}, stripes = STRIPES) {
  const cluster = await TestCluster.start(sizes, code, { blockSize: BLOCK, ...rest });
  const content = seeded('repair').bytes(stripes * cluster.placement.code.k * BLOCK);
  await cluster.put('file', content);
  return { cluster, content };
}

/** The disk's agent must be down. */
async function loseBlocks(disk, isLost) {
  const store = await ContainerStore.open(realSystem(), join(disk, 'containers'));
  const keys = await store.list(keysUnder(BLOCK_TAG), Infinity);
  await Promise.all(keys.filter((key) => isLost(blockIn(key))).map((key) => store.remove(key)));
  await store.close();
}

/** Headers and handshakes are on the sockets too. */
function expectBlocks(bytes, blocks) {
  expect(bytes / BLOCK).toBeGreaterThanOrEqual(blocks);
  expect(bytes / BLOCK).toBeLessThanOrEqual(blocks * 1.02);
}

describe('bytes on the sockets', () => {
  test('a lost node is rebuilt by XOR, with none between zones', async () => {
    const { cluster, content } = await filled([5, 4, 4], { zones: 3 }, { repair: { after: '0' } });
    const lost = blockPaths(cluster.disk('z0-n2')).length;
    await cluster.halt('z0-n2');
    expect(await cluster.inspect()).toMatchObject({ health: 'Degraded', missingBlocks: lost, survives: { nodes: 3 } });
    const { repair } = await cluster.healed();
    expect(repair).toMatchObject({ rebuiltBytes: lost * BLOCK, crossZoneBytes: 0 });
    expectBlocks(repair.inZoneBytes, 3 * lost);
    await cluster.halt(...cluster.zone('z1'));
    expectSameBytes(await cluster.get('file'), content);
  });

  test('a group that spans two zones costs one block between them', async () => {
    const { cluster } = await filled([5, 5, 5, 5], { zones: 4, zonesPerGroup: 2 });
    await cluster.wipe('z0-n0');
    expectBlocks((await cluster.healed()).repair.crossZoneBytes, STRIPES);
  });

  test('two blocks lost in one zone cost one from each other zone', async () => {
    const { cluster } = await filled([2, 4, 4], { zones: 3 }, { maxBlocksPerNode: 2 });
    await cluster.wipe('z0-n0');
    const { repair } = await cluster.healed();
    expect(repair.rebuiltBytes).toBe(2 * STRIPES * BLOCK);
    expectBlocks(repair.crossZoneBytes, 2 * STRIPES);
  });

  test('a whole zone costs one decode for each stripe', async () => {
    const { cluster, content } = await filled([4, 4, 4], { zones: 3 });
    await cluster.wipe(...cluster.zone('z0'));
    const { repair } = await cluster.healed();
    expect(repair.rebuiltBytes).toBe(4 * STRIPES * BLOCK);
    expectBlocks(repair.crossZoneBytes, 6 * STRIPES);
    await cluster.halt(...cluster.zone('z2'));
    expectSameBytes(await cluster.get('file'), content);
  });
});

test('a node that is back in time keeps its blocks, and fetches only what it missed', async () => {
  const { cluster } = await filled([4, 4, 4], { zones: 3 });
  await cluster.halt('z1-n1');
  await eventually(async () => (await cluster.status()).down).toMatchObject([{ node: 'z1-n1' }]);
  await cluster.put('missed', Buffer.alloc(2 * 6 * BLOCK, 7));
  await cluster.boot('z1-n1');
  const { repair, placement } = await cluster.healed();
  expect([repair.rebuiltBytes, placement.epoch]).toEqual([2 * BLOCK, 1]);
  expect(blockPaths(cluster.disk('z1-n1'))).toHaveLength(STRIPES + 2);
});

test('a damaged block is read around, and rebuilt as it was', async () => {
  const { cluster, content } = await filled([4, 4, 4], { zones: 3 });
  const block = () => storedBlocks(cluster.root).find(({ path }) => path.endsWith('/3.0'));
  const good = bytesOfBlock(block()).subarray(4096);
  spoil(block());
  expectSameBytes(await cluster.get('file'), content);
  await eventually(() => bytesOfBlock(block()).subarray(4096).equals(good)).toBe(true);
});

test('repair keeps to its bandwidth, takes the most endangered stripes first, and resumes after a crash', async () => {
  const rate = 2 << 20;
  const { cluster } = await filled([4, 4, 4], { zones: 3 }, { repair: { bandwidthPerNode: rate } }, 20);
  const seqOf = (path) => Number(/(\d+)\.\d+$/.exec(path)[1]);
  await cluster.halt(...cluster.zone('z0'));
  // The last stripes lose a second block.
  const endangered = [17, 18, 19];
  await loseBlocks(cluster.disk('z0-n0'), () => true);
  await loseBlocks(cluster.disk('z0-n1'), ({ stripe }) => endangered.includes(stripe.seq));
  for (const node of ['z0-n2', 'z0-n3', 'z0-n1']) await cluster.boot(node);
  const startMs = performance.now();
  await cluster.boot('z0-n0');
  await eventually(() => blockPaths(cluster.disk('z0-n0')).length).toBeGreaterThanOrEqual(10);
  await cluster.halt('z0-n0');
  const done = blockPaths(cluster.disk('z0-n0')).map(seqOf);
  expect(done).toEqual(expect.arrayContaining(endangered));
  expect(done.length).toBeLessThan(20);
  expect(
    sum(done.map((seq) => (endangered.includes(seq) ? 1 : 3) * BLOCK)) / ((performance.now() - startMs) / 1000 + 0.1),
  ).toBeLessThan(rate);

  await cluster.edit({ repair: { bandwidthPerNode: '200Mi' } });
  await cluster.boot('z0-n0');
  await cluster.healed();
  expect(blockPaths(cluster.disk('z0-n0')).map(seqOf).sort()).toEqual(range(20).sort());
});

test('a node with several disks loses only the blocks of the one that fails', async () => {
  const cluster = await TestCluster.start([3, 4, 4], { zones: 3 }, { blockSize: '4Ki' }, false);
  const disks = [cluster.disk('first'), cluster.disk('second')];
  await cluster.add('z0-n3', 'z0', disks);
  await cluster.open();
  await cluster.put('file', Buffer.alloc(64 * 6 * 4096, 1));
  expect(disks.map((disk) => blockPaths(disk).length)).toEqual([32, 32]);
  await cluster.edit({ repair: { after: '0' } });
  rmSync(disks[1], { recursive: true });
  await eventually(() => blockPaths(disks[0]).length).toBe(64);
  expect((await cluster.healed()).repair).toMatchObject({ rebuiltBytes: 32 * 4096, crossZoneBytes: 0 });
});
