// Pages that lie apart are put together again: by compaction, and where a scan finds them so.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { range } from '../../../src/system/collections.js';
import { Keyring } from '../../../src/volume/frames/keys.js';
import { runsIn } from '../../../src/volume/read/streams.js';
import { deleteSnapshot } from '../../../src/volume/requests.js';
import { ScatteredRanges } from '../../../src/volume/space/scattered-ranges.js';
import { textBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { LEASE_MS, simulate } from '../../support/simulated-pool.js';

const [PAGES, BYTES] = [2048, 8 << 20];

/** A volume of which half was overwritten at random, and that has since come to rest. */
const aged = (scenario, { encrypted, make = (random, length) => random.bytes(length) } = {}) =>
  simulate({ size: '8Mi', blockSize: '16Ki', volume: { encrypted } }, async (pool) => {
    const keyring = encrypted && new Keyring({ passphrase: Buffer.from('secret') });
    const [engine, content] = [await pool.open('v', 'a', { keyring }), make(pool.random, BYTES)];
    const write = (page) => {
      const data = make(pool.random, 4096);
      data.copy(content, page * 4096);
      return engine.device.write(page * 4096, data);
    };
    await engine.device.write(0, Buffer.from(content));
    for (const page of pool.random.sample(range(PAGES), PAGES / 2)) await write(page);
    await pool.sleep(90_000);
    const runs = async (startPage = 0) => runsIn(await engine.parts.map.resolve(startPage, startPage + 256));
    const scan = async (stepBytes = 1 << 20, endByte = BYTES) => {
      for (let offset = 0; offset < endByte; offset += stepBytes)
        expectSameBytes(await engine.device.read(offset, stepBytes), content.subarray(offset, offset + stepBytes));
    };
    expect(await runs()).toBeGreaterThan(16);
    await scenario({ pool, engine, content, write, runs, scan });
  });

test.each([
  ['in large reads', 1 << 20, {}],
  ['in small reads', 8192, {}],
  ['and is encrypted', 1 << 20, { encrypted: true }],
])('a range that is scanned %s is put in order, once, and its old copies are freed', (_, stepBytes, options) =>
  aged(async ({ pool, engine, runs, scan }) => {
    await scan(stepBytes);
    await pool.sleep(120_000);
    for (const index of range(8)) expect(await runs(256 * index)).toBeLessThanOrEqual(16);
    expect(engine.parts.map.index.usage.storedBytes / BYTES).toBeLessThan(1.1);
    const { nextSegment } = engine.parts.writeBuffer;
    await scan(stepBytes);
    await pool.sleep(120_000);
    expect(engine.parts.writeBuffer.nextSegment).toBe(nextSegment);
  }, options),
);

test('compressed pages are gathered too', () =>
  aged(
    async ({ pool, runs, scan }) => {
      await scan();
      await pool.sleep(120_000);
      expect(await runs()).toBeLessThan(12);
      await scan();
    },
    { make: textBytes },
  ));

test('reads at random have nothing rewritten, and nor has a scan while a node is down', () =>
  aged(async ({ pool, engine, scan }) => {
    const { nextSegment } = engine.parts.writeBuffer;
    for (const page of pool.random.sample(range(PAGES - 2), 1000)) await engine.device.read(page * 4096, 8192);
    expect(engine.parts.scattered.isEmpty).toBe(true);
    pool.cutPower('z0-n0');
    await scan();
    await pool.sleep(60_000);
    expect(engine.parts.writeBuffer.nextSegment).toBe(nextSegment);
  }));

test('a snapshot shares the gathered pages, and pages that are overwritten during a round leave no space behind', () =>
  aged(async ({ pool, engine, content, write, scan }) => {
    await createSnapshot(pool.user, 's', 'v');
    const taken = Buffer.from(content);
    const { upkeepBlobs, map } = engine.parts;
    const readAll = upkeepBlobs.readAll.bind(upkeepBlobs);
    upkeepBlobs.readAll = async (ranges) => {
      upkeepBlobs.readAll = readAll;
      const read = await readAll(ranges);
      for (const page of range(100)) await write(page);
      await engine.checkpointer.checkpoint();
      while (await map.index.metadata.tidy('thorough'));
      return read;
    };
    await scan();
    await pool.sleep(120_000);
    expect(upkeepBlobs.readAll).toBe(readAll);
    expect(map.index.usage.storedBytes / BYTES).toBeLessThan(1.2);
    await scan();
    await pool.create('clone', '8Mi', 's');
    const clone = await pool.open('clone', 'b');
    expectSameBytes(await clone.device.read(0, BYTES), taken);
    await clone.release();
    await deleteVolume(pool.user, 'clone', LEASE_MS);
    await deleteSnapshot(pool.user, 's');
    await pool.sleep(120_000);
    expect(map.index.metadata.ownSegments.neededPages).toBe(PAGES);
  }));

test('with small blocks, a range that is in order is not taken for scattered', () =>
  simulate({ blockSize: '4Ki' }, async (pool) => {
    const engine = await pool.open('v');
    await engine.device.write(0, pool.random.bytes(2 << 20));
    await engine.checkpointer.checkpoint();
    await engine.device.read(0, 2 << 20);
    expect(engine.parts.scattered.isEmpty).toBe(true);
  }));

test('gathering gives its turn up to a compaction, and goes on afterwards', () =>
  aged(async ({ pool, engine, runs, scan }) => {
    const { share, upkeepBlobs } = engine.parts;
    const readAll = upkeepBlobs.readAll.bind(upkeepBlobs);
    let reads = 0;
    upkeepBlobs.readAll = (ranges) => (reads++, pool.sleep(500).then(() => readAll(ranges)));
    engine.parts.tuning.scatter = { pages: 16, runs: 2 };
    await scan();
    while (reads === 0) await pool.sleep(10);
    void share.inTurn(() => pool.sleep(5000));
    expect(await share.inTurn(async () => reads)).toBe(1);
    await pool.sleep(200_000);
    for (const index of range(8)) expect(await runs(256 * index)).toBeLessThan(40);
  }));

test('compaction joins the pages of two files that were written in turn', () =>
  simulate({ size: '8Mi', blockSize: '128Ki' }, async (pool) => {
    const { device, parts } = await pool.open('v');
    for (const index of range(512))
      for (const start of [0, 512, 1024]) await device.write((start + index) * 4096, pool.random.bytes(4096));
    await device.zero(1024 * 4096, 512 * 4096);
    await pool.sleep(120_000);
    expect((await parts.map.resolve(0, 1024)).length).toBeLessThan(30);
  }));

test('scattered ranges are joined, bounded, and taken from the lowest', () => {
  const ranges = new ScatteredRanges({ now: () => 0 });
  for (const [start, end] of [
    [1e6, 1e6 + 256],
    [256, 512],
    [0, 256],
    [1000, 1256],
  ])
    ranges.add(start, end);
  expect(range(4).map(() => ranges.take(1000))).toEqual([
    { startPage: 0, endPage: 1000 },
    { startPage: 1000, endPage: 1256 },
    { startPage: 1e6, endPage: 1e6 + 256 },
    undefined,
  ]);
  for (const index of range(10_000)) ranges.add(index * 1e5, index * 1e5 + 256);
  expect(range(10_000).filter(() => ranges.take(256)).length).toBe(4096);
});

test('compaction waits for a scan of scattered pages, but not once writes have added a step of garbage', () =>
  aged(async ({ pool, engine, write, scan }) => {
    const { compactor, checkpointer, parts } = engine;
    parts.tuning.garbage = { ...parts.tuning.garbage, leastStepBytes: 1 << 20 };
    let rounds = 0;
    compactor.round = async () => (rounds++, false);
    for (const page of pool.random.sample(range(PAGES), PAGES / 2)) await write(page);
    await checkpointer.checkpoint();
    await pool.until(() => rounds > 0);
    const roundsInScans = async () => {
      await scan();
      rounds = 0;
      for (let left = 5; left > 0; left--) await pool.sleep(1000).then(scan);
      return rounds;
    };
    expect(await roundsInScans()).toBe(0);
    for (const page of pool.random.sample(range(PAGES), 300)) await write(page);
    expect(await roundsInScans()).toBeGreaterThan(0);
  }));
