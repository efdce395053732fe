// No sequence of requests on a full pool spends the room that is needed to get out again.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { deleteSnapshot } from '../../../src/volume/requests.js';
import { expectSameBytes } from '../../support/scratch.js';
import { LEASE_MS, simulate } from '../../support/simulated-pool.js';

const [MIB, STEP] = [1 << 20, 64 << 10];

const within = (pool, ms, work) =>
  Promise.race([
    work.then(
      () => 'done',
      ({ code }) => code,
    ),
    pool.sleep(ms).then(() => 'waiting'),
  ]);

/** Half of the pool is held by a snapshot alone, and the rest by the volume. */
const onFullPool = (scenario, maxFormat) =>
  simulate({ maxFormat, size: '1Gi', sizes: [1, 1, 1] }, async (pool) => {
    for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 8 * MIB;
    const engine = await pool.open('v');
    await engine.device.write(0, pool.random.bytes(3 * MIB));
    await createSnapshot(pool.user, 's', 'v');
    const content = pool.random.bytes(16 * MIB);
    let written = 0;
    while (
      (await within(pool, 60_000, engine.device.write(written, content.subarray(written, written + STEP)))) === 'done'
    )
      written += STEP;
    await engine.device.flush();
    await scenario(pool, engine, content.subarray(0, written));
  });

async function expectWayOut(pool, engine, content) {
  await deleteSnapshot(pool.user, 's');
  engine.process.kill();
  const { device } = await pool.open('v');
  await pool.until(async () => (await within(pool, 5000, device.write(32 * MIB, Buffer.alloc(STEP, 1)))) === 'done');
  expect(await within(pool, 5000, device.flush())).toBe('done');
  expectSameBytes(await device.read(0, content.length), content);
}

test.each([
  ['trims', true, 'done'],
  ['writes of zeros', false, 'NoSpace'],
])('%s of 1 KiB spend nothing', (_, isAdvice, outcome) =>
  onFullPool(async (pool, engine, content) => {
    const outcomes = new Set();
    for (let offset = 0; offset < content.length && !outcomes.has('waiting'); offset += 4096)
      outcomes.add(await within(pool, 5000, engine.device.zero(offset, 1024, isAdvice)));
    expect([...outcomes]).toEqual([outcome]);
    await expectWayOut(pool, engine, content);
  }),
);

test.each([1, 2])('a deleted snapshot is freed even when there is no room for a checkpoint, in format %i', (format) =>
  onFullPool(async (pool, engine, content) => {
    await pool.sleep(20_000);
    // Something else takes all but a tenth of the reserve.
    for (const { name } of pool.nodes) {
      const disk = pool.disk(name);
      disk.foreignBytes = disk.capacityBytes - disk.usedBytes - 150_000;
    }
    const before = pool.storedBytes();
    await deleteSnapshot(pool.user, 's');
    await pool.until(() => pool.storedBytes() < before - 5 * MIB, 60_000);
    await pool.until(() => engine.checkpointer.snapshots.length === 0, 60_000);
    expectSameBytes(await engine.device.read(0, content.length), content);
  }, format),
);

test('a successor agrees with what was freed without a checkpoint', () =>
  onFullPool(async (pool, engine, content) => {
    await pool.sleep(20_000);
    const before = pool.storedBytes();
    for (const { name } of pool.nodes) pool.disk(name).foreignBytes = 8 * MIB - pool.disk(name).usedBytes - 90_000;
    await deleteSnapshot(pool.user, 's');
    await pool.until(() => engine.parts.liveSet.unpinnedSnapshots.size > 0, 60_000);
    engine.process.kill();
    const successor = await pool.open('v');
    expect(successor.parts.liveSet.unpinnedSnapshots.size).toBe(1);
    await pool.until(
      () => pool.storedBytes() < before - 5 * MIB && successor.checkpointer.snapshots.length === 0,
      60_000,
    );
    await pool.healed();
    expectSameBytes(await successor.device.read(0, content.length), content);
  }));

test('a trim frees space when the accepted writes have used up their part of the reserve', () =>
  onFullPool(async (pool, engine, content) => {
    const { device } = engine;
    expect(await within(pool, 60_000, device.zero(MIB, content.length - MIB, true))).toBe('done');
    await pool.until(async () => (await within(pool, 5000, device.write(32 * MIB, Buffer.alloc(STEP, 1)))) === 'done');
    expectSameBytes(await device.read(0, MIB), content.subarray(0, MIB));
  }));

test('there is room for all that several volumes have accepted, so a trim of any of them gets the pool out', () =>
  simulate({ size: '1Gi', sizes: [1, 1, 1] }, async (pool) => {
    for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 12 * MIB;
    await pool.create('w', '1Gi');
    const engines = [await pool.open('v'), await pool.open('w', 'b')];
    const [{ device }, other] = engines;
    await device.write(0, pool.random.bytes(6 * MIB));
    await pool.sleep(5000);
    const fill = async (engine) => {
      for (let offset = 8 * MIB; ; offset += 2 * MIB) await engine.device.write(offset, pool.random.bytes(2 * MIB));
    };
    expect(await Promise.all(engines.map((engine) => within(pool, 20_000, fill(engine))))).toEqual([
      'NoSpace',
      'NoSpace',
    ]);
    for (const engine of engines) await engine.device.flush();
    await other.device.zero(500 * MIB, 4096, true);
    await pool.sleep(15_000);
    await device.zero(0, 1024 * MIB, true);
    await pool.until(
      async () => (await within(pool, 5000, other.device.write(0, Buffer.alloc(STEP, 1)))) === 'done',
      60_000,
    );
  }));

const takesWrites = (pool, { device }) =>
  pool.until(async () => (await within(pool, 5000, device.write(0, Buffer.alloc(STEP, 1)))) === 'done', 120_000);

test('a node is rebuilt on a full pool', () =>
  onFullPool(async (pool, engine, content) => {
    await pool.sleep(20_000);
    const [{ name }] = pool.nodes;
    await pool.wipe(name);
    pool.disk(name).capacityBytes = 8 * MIB;
    await pool.sleep(5000);
    await pool.healed();
    pool.cutPower(pool.nodes[1].name);
    expectSameBytes(await engine.device.read(0, content.length), content);
  }));

test.each(['is deleted', 'has garbage'])(
  'writes go on by themselves if a released volume on the full pool %s',
  (what) =>
    simulate({ size: '1Gi', sizes: [1, 1, 1] }, async (pool) => {
      for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 12 * MIB;
      await pool.create('w', '1Gi');
      const [released, other] = [await pool.open('v'), await pool.open('w', 'b')];
      await released.device.write(0, pool.random.bytes(6 * MIB));
      for (
        let offset = 0;
        (await within(pool, 60_000, other.device.write(offset, pool.random.bytes(STEP)))) === 'done';
      )
        offset += STEP;
      released.compactor.pass = async () => false;
      for (let offset = 0; what === 'has garbage' && offset < 6 * MIB; offset += 8192)
        await released.device.zero(offset, 4096, true);
      await released.release();
      expect(await within(pool, 5000, other.device.write(0, Buffer.alloc(STEP, 1)))).toBe('NoSpace');
      if (what === 'is deleted') await deleteVolume(pool.user, 'v', LEASE_MS);
      await takesWrites(pool, other);
    }),
);
