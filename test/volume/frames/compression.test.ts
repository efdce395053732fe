// Compressed volumes, in the simulation.
import { expect, onTestFinished, test, vi } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { updateStatus } from '../../../src/crds/store.js';
import { ErasureVolume } from '../../../src/crds/volume.js';
import { range } from '../../../src/system/collections.js';
import { framesAddon } from '../../../src/volume/frames/addon.js';
import { STRIDE_PAGES } from '../../../src/volume/map/extents.js';
import { setCompression } from '../../../src/volume/requests.js';
import { textBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;
const POOL = { size: '64Mi', sizes: [1, 1, 1], blockSize: '256Ki' };

/** Disk for each byte, once the content is in stripes. */
async function costOf(pool, engine, content) {
  await engine.device.write(0, content);
  await pool.sleep(10_000);
  return pool.storedBytes() / content.length;
}

test.each([
  [undefined, 0.8, 1.05],
  ['lz4', 1.5, 1.75],
  ['none', 2, 2.1],
])('under compression %s, text takes from %d to %d times its size', (compression, least, most) =>
  simulate({ ...POOL, volume: { compression } }, async (pool) => {
    const [engine, content] = [await pool.open('v'), textBytes(pool.random, 8 * MIB)];
    expect(await costOf(pool, engine, content)).toSatisfy((cost) => cost > least && cost < most);
    await engine.release();
    expect((await pool.status()).compression).toBe(compression ?? 'zstd');
    expectSameBytes(await (await pool.open('v', 'b')).device.read(0, content.length), content);
  }),
);

test('data that does not compress takes under 1% more than with no compression, even among data that does', async () => {
  const costs = [];
  for (const compression of ['none', 'zstd']) {
    await simulate({ ...POOL, volume: { compression } }, async (pool) => {
      const content = pool.random.bytes(16 * MIB);
      for (const mib of range(16)) textBytes(pool.random, 4096).copy(content, mib * MIB);
      costs.push(await costOf(pool, await pool.open('v'), content));
    });
  }
  expect(costs[1] / costs[0]).toBeLessThan(1.01);
});

test('a read of any page is one request, and one more for the first of its segment after an opening', () =>
  simulate({ ...POOL, blockSize: '32Ki' }, async (pool) => {
    const [first, content] = [await pool.open('v'), textBytes(pool.random, MIB)];
    await costOf(pool, first, content);
    const requestsFor = async ({ device, process }) => {
      let requests = 0;
      pool.onFrame = (from, _, { method }) => void (requests += Number(from === process && /^read/.test(method)));
      for (const page of range(256).reverse())
        expectSameBytes(await device.read(page * 4096, 4096), content.subarray(page * 4096, (page + 1) * 4096));
      return requests;
    };
    expect(await requestsFor(first)).toBe(256);
    await first.release();
    const second = await pool.open('v', 'b');
    await second.device.allocation(0, MIB);
    expect(await requestsFor(second)).toBe(256 + second.parts.map.index.usage.segments);
    expect(await requestsFor(second)).toBe(256);
  }));

test.each(['served', 'released'])(
  'a change of compression rewrites the data and the snapshots of a %s volume',
  (state) =>
    simulate({ ...POOL, volume: { compression: 'none' } }, async (pool) => {
      const [engine, old, content] = [
        await pool.open('v'),
        textBytes(pool.random, 4 * MIB),
        textBytes(pool.random, 4 * MIB),
      ];
      await engine.device.write(0, old);
      await createSnapshot(pool.user, 's', 'v');
      expect(await costOf(pool, engine, content)).toBeGreaterThan(4);
      if (state === 'released') await engine.release();
      await setCompression(pool.user, 'v', 'zstd');
      await pool.until(() => pool.storedBytes() < 2.2 * content.length, 60_000);
      await setCompression(pool.user, 'v', 'none');
      await pool.until(() => pool.storedBytes() > 4 * content.length, 60_000);
      await pool.create('clone', '64Mi', 's');
      expectSameBytes(await (await pool.open('clone', 'b')).device.read(0, old.length), old);
      expectSameBytes(await (await pool.open('v', 'c', { force: true })).device.read(0, content.length), content);
    }),
);

test('a read goes on from a segment that has all the pages it can into the next', () =>
  simulate({ ...POOL, size: '128Mi' }, async (pool) => {
    const { device, checkpointer, parts } = await pool.open('v');
    const content = Buffer.alloc(65 * MIB, 'a pattern');
    await device.write(0, content);
    await checkpointer.checkpoint();
    await pool.sleep(5000);
    expect((await parts.map.index.sealedAs(1)).pages).toBe(STRIDE_PAGES - 1);
    expectSameBytes(await device.read(63 * MIB, 2 * MIB), content.subarray(63 * MIB));
  }));

test('a frame that cannot be repacked holds up no other segment, and the controller tries again later', () =>
  simulate({ ...POOL, volume: { compression: 'lz4' } }, async (pool) => {
    const engine = await pool.open('v');
    await engine.device.write(0, textBytes(pool.random, 8 * MIB));
    await engine.release();
    const real = framesAddon.unpack;
    const unpack = vi
      .spyOn(framesAddon, 'unpack')
      .mockImplementation((...args) => (args[3][0] === 0 ? 0 : real(...args)));
    onTestFinished(() => unpack.mockRestore());
    await setCompression(pool.user, 'v', 'zstd');
    await pool.sleep(40_000);
    const { space, upkeepDue } = await pool.status();
    expect([space.compressedBytes < 4.5 * MIB, upkeepDue]).toEqual([true, true]);
    await pool.sleep(1_800_000);
    expect((await pool.status()).epoch).toBeLessThan(9);
    unpack.mockRestore();
    await pool.until(async () => !(await pool.status()).upkeepDue, 1_000_000);
    expect((await pool.status()).space.compressedBytes).toBeLessThan(space.compressedBytes);
  }));

test.each([
  ['the first release', undefined, false],
  ['the first release', 'zstd', true],
  ['this release', undefined, true],
])(
  'a volume that %s wrote in format 1, with compression %s, is compressed after the upgrade: %s',
  (by, compression, isCompressed) =>
    simulate({ ...POOL, maxFormat: 1, volume: { compression } }, async (pool) => {
      const [first, content] = [await pool.open('v'), textBytes(pool.random, 4 * MIB)];
      expect(await costOf(pool, first, content)).toBeGreaterThan(2);
      await first.release();
      const unknown = by === 'the first release' && { compression: undefined, space: undefined };
      await updateStatus(pool.store, ErasureVolume, 'v', (volume) => ({
        ...volume,
        status: { ...volume.status, ...unknown },
      }));
      pool.maxFormat = 2;
      pool.lead();
      await pool.sleep(30_000);
      const { device, parts } = await pool.open('v');
      await pool.sleep(30_000);
      expect([parts.map.index.takesFrames, pool.storedBytes() < 1.2 * content.length]).toEqual([true, isCompressed]);
      expectSameBytes(await device.read(0, content.length), content);
    }),
);
