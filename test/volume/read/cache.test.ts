// The read cache, as a volume's user sees it: which reads reach the agents, and that none is ever wrong.
import { expect, test } from 'vitest';
import { reportOn } from '../../../src/admin/pool-report.js';
import { Node } from '../../../src/crds/core.js';
import { range } from '../../../src/system/collections.js';
import { Geometry } from '../../../src/volume/cache/cache-set.js';
import { readCacheFor } from '../../../src/volume/cache/read-cache.js';
import { Keyring } from '../../../src/volume/frames/keys.js';
import { TELLTALE, textBytes } from '../../support/contents.js';
import { ZONE } from '../../support/pools.js';
import { expectSameBytes } from '../../support/scratch.js';
import { commit, simulate } from '../../support/simulated-pool.js';

const [PAGES, MIB] = [2048, 1 << 20];
const FILE = '/cache/reads-1.cache';
const ON_DISK = { cacheDir: '/cache', cacheSize: 4 * MIB };
const { setBytes } = new Geometry(ON_DISK.cacheSize);
/** No two follow each other, so none is taken for part of a scan. */
const HOT = range(64).map((index) => 5 * index);

/** `reopen` starts an engine with a new cache. Its `misses` reads pages, checks them, and counts those that agents served. */
const withVolume = (scenario, { encrypted, make = (random, length) => random.bytes(length) } = {}) =>
  simulate({ size: '8Mi', volume: { encrypted } }, async (pool) => {
    const keyring = () => encrypted && new Keyring({ passphrase: Buffer.from('secret') });
    const content = make(pool.random, PAGES * 4096);
    let engine = await pool.open('v', 'a', { keyring: keyring() });
    await engine.device.write(0, content);
    const reopen = async (settings, memoryBytes = MIB) => {
      await engine.release();
      engine.process.kill();
      const process = pool.spawnEngine('a');
      await process.system.files.makeDirectory('/cache');
      const readCache = readCacheFor(process.system, settings, memoryBytes);
      engine = await pool.open('v', 'a', { readCache, keyring: keyring() }, process);
      // A scan fetches the map, and leaves the cache as it is.
      expectSameBytes(await engine.device.read(0, content.length), content);
      return engine;
    };
    const misses = async (pages) => {
      let [count, isAsked] = [0, false];
      pool.onFrame = (from, _, { method }) => void (isAsked ||= from === engine.process && /^read/.test(method));
      for (const page of pages) {
        isAsked = false;
        expectSameBytes(await engine.device.read(page * 4096, 4096), content.subarray(page * 4096, (page + 1) * 4096));
        count += Number(isAsked);
        await pool.sleep(2);
      }
      return count;
    };
    await scenario({ pool, content, reopen, misses });
  });

test('a page is fetched once, and a write of it is seen at once and after it is sealed', () =>
  withVolume(async ({ content, reopen, misses }) => {
    const engine = await reopen({});
    expect([await misses(HOT), await misses(HOT)]).toEqual([HOT.length, 0]);
    await commit(engine, 5, 7);
    content.fill(7, 5 * 4096, 6 * 4096);
    expect(await misses(HOT)).toBe(0);
    await engine.checkpointer.checkpoint();
    await misses(HOT);
    expect(await misses(HOT)).toBe(0);
  }));

test('frames in the cache that cannot be unpacked are fetched again, and no page stays over a week', () =>
  withVolume(
    async ({ pool, reopen, misses }) => {
      const { readCache } = (await reopen({})).parts;
      const keep = readCache.keep.bind(readCache);
      readCache.keep = (wanted, parts) => keep(wanted, [pool.random.bytes(Buffer.concat(parts).length)]);
      await misses([100]);
      readCache.keep = keep;
      expect(await misses([100])).toBe(1);
      await pool.sleep(20_000);
      expect(await misses([100])).toBe(0);
      readCache.dateOffsetMs += 7 * 86_400_000;
      expect(await misses([100])).toBe(1);
    },
    { encrypted: true },
  ));

test('a size of 0 turns it off, and empties its file', () =>
  withVolume(async ({ pool, reopen, misses }) => {
    await reopen(ON_DISK).then(() => misses(HOT));
    await reopen({ ...ON_DISK, cacheSize: 0 });
    expect([await misses(HOT), await misses(HOT), pool.disk('a').find(FILE).length]).toEqual([64, 64, 0]);
  }));

test.each([
  ['memory', {}, MIB],
  ['its file', { ...ON_DISK, cacheSize: MIB }, 0],
])('neither a scan nor a flood of single reads pushes what is read often out of %s', (_, settings, memoryBytes) =>
  withVolume(async ({ pool, reopen, misses }) => {
    await reopen(settings, memoryBytes);
    await misses([...HOT, ...HOT]);
    const cold = range(PAGES).filter((page) => !HOT.includes(page));
    await misses(cold.toReversed());
    await misses(cold);
    expect(await misses(HOT)).toBe(0);
    const others = HOT.map((page) => page + 1002);
    for (let passes = 0; passes < 6; passes++) await misses(pool.random.sample(others, others.length));
    expect(await misses(others)).toBe(0);
  }),
);

test('its file outlives a restart, and keeps within its size when that shrinks', () =>
  withVolume(async ({ pool, reopen, misses }) => {
    await reopen(ON_DISK).then(() => misses(HOT));
    await reopen(ON_DISK);
    expect(await misses(HOT)).toBe(0);
    await reopen({ ...ON_DISK, cacheSize: MIB });
    await misses(range(PAGES).reverse());
    expect(pool.disk('a').find(FILE).length).toBeLessThanOrEqual(MIB);
  }));

const HARMS = {
  'has a flipped bit in each page': (pool, file) =>
    range(file.length >> 12).forEach((page) => (file.data[page * 4096 + pool.random.below(4096)] ^= 1)),
  'names each page as its neighbour': (_, file) =>
    range(file.length / 32).forEach((entry) => (entry * 32) % setBytes < 4096 && (file.data[entry * 32 + 16] ^= 1)),
  'is noise': (pool, file) => pool.random.bytes(file.length).copy(file.data),
  'is cut short': (_, file) => file.resize(5000),
};

test.each(Object.keys(HARMS))('a file that %s costs only hits, and fills again', (harm) =>
  withVolume(async ({ pool, reopen, misses }) => {
    await reopen(ON_DISK, 0).then(() => misses(HOT));
    HARMS[harm](pool, pool.disk('a').find(FILE));
    const pages = [...HOT, ...HOT.map((page) => page ^ 1)];
    expect(await misses(pages)).toBeGreaterThan(120);
    expect(await misses(pages)).toBe(0);
  }),
);

test.each([
  ['hangs', { hang: /cache/ }],
  ['is slow', { slowMs: 15 }],
  ['fails', { failing: /read|write/ }],
  ['is full', { isFull: true }],
])('reads go on when its disk %s', (_, fault) =>
  withVolume(async ({ pool, reopen, misses }) => {
    await reopen(ON_DISK, 0);
    Object.assign(pool.disk('a'), fault);
    const [pages, startMs] = [range(500).map((index) => 2 * index), pool.nowMs];
    expect(await misses(pages)).toBe(500);
    expect((pool.nowMs - startMs) / 500).toBeLessThan(8);
    pool.disk('a').mend();
    await pool.sleep(3000);
    await misses(HOT);
    expect(await misses(HOT)).toBe(0);
  }),
);

test.each([true, undefined])('its file has plaintext only if the volume is not encrypted: %s', (encrypted) =>
  withVolume(
    async ({ pool, reopen, misses }) => {
      await reopen(ON_DISK).then(() => misses(HOT));
      expect(pool.disk('a').find(FILE).data.includes(TELLTALE)).toBe(!encrypted);
    },
    {
      encrypted,
      make: (random, length) =>
        Buffer.concat(range(length / 4096).map(() => Buffer.concat([Buffer.from(TELLTALE), random.bytes(4096)], 4096))),
    },
  ),
);

test('compressed pages that share a page of a stripe, or straddle two, are read from it', () =>
  withVolume(
    async ({ reopen, misses }) => {
      await reopen({}, 16 * MIB);
      expect(await misses(range(PAGES).reverse())).toBeLessThan(0.8 * PAGES);
      expect(await misses(range(PAGES).reverse())).toBe(0);
    },
    { make: textBytes },
  ));

test.each([
  ['a node with disks', 'z0-n0', {}],
  ['a node with none', 'compute', { mounted: true }],
  ['a machine that is told its zone', 'laptop', { zone: 'z0' }],
])('bytes between zones are counted by purpose, over runs, on %s', (_, node, options) =>
  simulate({ size: '8Mi', volume: { compression: 'none' } }, async (pool) => {
    await pool.store.create(Node, { metadata: { name: 'compute', labels: { [ZONE]: 'z0' } } });
    const counted = async () => (await reportOn(pool.store, 'main')).crossZoneBytes;
    const first = await pool.open('v', 'a', { node, ...options });
    await pool.sleep(1000);
    await first.device.write(0, pool.random.bytes(6 * MIB));
    await first.release();
    const before = await counted();
    expect(before.write / (6 * MIB)).toBeCloseTo((2 * 2) / 3, 1);
    expect([before.read, before.upkeep > 0, before.journal < MIB]).toEqual([0, true, true]);

    const { device } = await pool.open('v', 'a', { node, ...options });
    await device.read(0, 6 * MIB);
    for (const page of range(100)) await commit({ device }, page, 1);
    await pool.sleep(70_000);
    const after = await counted();
    expect(after.read / (6 * MIB)).toBeCloseTo(2 / 3, 1);
    expect(after.journal - before.journal).toBeGreaterThan(100 * 4096);
    expect(after.write - before.write).toBeLessThan(MIB);
    expect([after.write > before.write, after.repair]).toEqual([true, 0]);
  }),
);
