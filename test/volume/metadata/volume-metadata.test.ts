// What a volume's metadata reads and writes at its real limits. histories.test.ts covers what it holds.
import { expect, test } from 'vitest';
import { Lru, range } from '../../../src/system/collections.js';
import { LIMITS } from '../../../src/volume/metadata/limits.js';
import { seeded } from '../../support/seeded.js';
import { ModelVolume } from './model.js';

const LABEL = Buffer.alloc(80, 1);
const SMALL_PARTS = { ...LIMITS, partRecords: 128 };

/** Written a page at a time in a random order, so that each page is an extent. */
async function scattered(pages, limits = LIMITS, volumePages = pages) {
  const volume = new ModelVolume({ pages: volumePages, limits });
  for (const page of seeded(1).sample(range(pages), pages)) volume.write(page, 1);
  await volume.settle();
  return volume;
}

async function bytesOf({ store }, work) {
  const before = store.readBytes + store.writtenBytes;
  await work();
  return store.readBytes + store.writtenBytes - before;
}

async function tidy(volume) {
  while (await volume.tidy(false));
}

test('a checkpoint after one write moves a few pages, though the map has 240 of them', async () => {
  const volume = await scattered(40_000);
  const bytes = await bytesOf(volume, async () => {
    for (const page of range(50)) {
      volume.write(797 * page, 1);
      await volume.checkpoint();
      await tidy(volume);
    }
  });
  expect(bytes / 50).toBeLessThan(24 << 10);
  await volume.checkAll();
});

test('with nothing due, upkeep reads and writes nothing', async () => {
  const volume = await scattered(2000);
  await volume.reopen();
  expect(await bytesOf(volume, () => tidy(volume))).toBe(0);
});

test('a volume takes 1,024 snapshots, and opens without reading them', async () => {
  const volume = new ModelVolume({ pages: 16 });
  for (const index of range(1024)) {
    volume.write(index % 16, 1);
    await volume.checkpoint(LABEL);
  }
  expect(await bytesOf(volume, () => volume.reopen())).toBeLessThanOrEqual(5 * 4096);

  volume.write(0, 1);
  await volume.deleteSnapshot(500);
  await volume.checkpoint(LABEL);
  await volume.checkAll();
}, 60_000);

test('deleting a snapshot frees what it alone held, without reading the map', async () => {
  const volume = await scattered(40_000);
  await volume.checkpoint(LABEL);
  volume.write(0, 64);
  const second = await volume.checkpoint(LABEL);
  volume.write(0, 64);
  await volume.settle();
  await volume.reopen();
  expect(volume.metadata.usage.snapshotPages).toBe(128);

  const bytes = await bytesOf(volume, async () => {
    await volume.deleteSnapshot(second);
    await tidy(volume);
  });
  expect(volume.metadata.usage.snapshotPages).toBe(64);
  expect(bytes).toBeLessThan(32 << 10);

  await volume.settle();
  expect(volume.metadata.usage.storedPages).toBe(40_064);
  await volume.checkAll();
});

test('a trim frees its pages with routine upkeep, though deleted snapshots left many extents', async () => {
  const volume = new ModelVolume({ pages: 4096 });
  for (let left = 12; left > 0; left--) {
    for (const page of range(64)) volume.write(64 * page, 64);
    await volume.checkpoint(LABEL);
  }
  await volume.settle();
  for (const generation of volume.metadata.snapshots) await volume.deleteSnapshot(generation);
  volume.trim(0, 4096);
  await volume.settle(false);
  expect(volume.metadata.usage.storedPages).toBe(0);
});

test('a trim frees its pages with routine upkeep, though a clone has many more zeros', async () => {
  const volume = new ModelVolume({ pages: 1 << 18, hasOrigin: true });
  volume.trim(0, 1 << 18);
  await volume.settle(false);
  for (const page of range(512)) volume.write(2 * page, 1);
  await volume.settle();
  volume.trim(0, 1024);
  await volume.settle(false);
  expect(volume.metadata.usage.storedPages).toBe(0);
});

test('a trim of the whole volume is merged some parts at a time', async () => {
  const volume = await scattered(20_000, SMALL_PARTS);
  volume.trim(0, 20_000);
  volume.write(5, 1);
  await volume.checkpoint();
  const steps = [];
  for (let didWork = true; didWork;)
    steps.push(await bytesOf(volume, async () => (didWork = await volume.tidy(false))));
  expect(Math.max(...steps)).toBeLessThan((24 * 20_000) / 4);
  await volume.checkAll();
});

test('a large trim of unwritten pages leaves the rest of the map alone', async () => {
  const volume = await scattered(20_000, SMALL_PARTS, 40_000);
  for (const page of range(1500)) volume.write(13 * page, 1);
  await volume.settle(false);
  volume.trim(20_000, 20_000);
  expect(await bytesOf(volume, () => volume.settle(false))).toBeLessThan((24 * 20_000) / 2);
  await volume.checkAll();
});

test('volumes whose blobs have the same names can share a cache', async () => {
  const cache = new Lru(1 << 20);
  for (const page of range(2)) {
    const volume = new ModelVolume({ pages: 16, cache });
    volume.write(page, 1);
    await volume.checkpoint();
    await volume.checkAll();
  }
});

test('compaction refuses a segment that is not checkpointed, and frees one that is named twice once', async () => {
  const volume = new ModelVolume({ pages: 16 });
  volume.write(0, 16);
  await expect(volume.compact([1], () => volume.checkpoint())).rejects.toThrow('segment 1 is not stored');
  await volume.checkpoint();
  volume.trim(0, 12);
  await volume.checkpoint();
  await volume.compact([1, 1]);
  await volume.checkpoint();
  await volume.reopen();
  expect(volume.metadata.usage.storedPages).toBe(4);
});

test('a label has up to 24 KiB', async () => {
  const volume = new ModelVolume({ pages: 16 });
  volume.write(5, 3);
  await volume.checkpoint(Buffer.alloc(24_576, 1));
  await volume.checkAll();
  await expect(volume.checkpoint(Buffer.alloc(24_577))).rejects.toThrow('within their limits');
});
