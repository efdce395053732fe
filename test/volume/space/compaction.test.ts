// What compaction keeps a volume to, and what the volume then says that it takes.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { range } from '../../../src/system/collections.js';
import { segmentOf } from '../../../src/volume/map/extents.js';
import { deleteSnapshot } from '../../../src/volume/requests.js';
import { GARBAGE_LIMITS } from '../../../src/volume/space/compaction-policy.js';
import { TUNING } from '../../../src/volume/tuning.js';
import { textBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { LEASE_MS, simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;
const [BYTES, PAGES] = [12 * MIB, 3072];

const withData = (scenario, { make = (random, length) => random.bytes(length), tuning } = {}) =>
  simulate({ size: '64Mi', sizes: [1, 1, 1], blockSize: '128Ki' }, async (pool) => {
    const [engine, content] = [await pool.open('v', 'a', { tuning }), make(pool.random, BYTES)];
    await engine.device.write(0, content);
    const write = (page) => {
      const data = make(pool.random, 4096);
      data.copy(content, page * 4096);
      return engine.device.write(page * 4096, data);
    };
    /** No page comes twice in one call. */
    const overwrite = async (share) => {
      const pages = pool.random.sample(range(PAGES), Math.round(share * PAGES));
      await Promise.all(pages.map(write));
      return pages;
    };
    await scenario({ pool, engine, content, overwrite });
  });

/** The volume is released with as much garbage as data. */
const withGarbage = (scenario) =>
  withData(async ({ pool, engine, content, overwrite }) => {
    engine.compactor.pass = async () => false;
    await overwrite(0.5).then(() => overwrite(0.5));
    await engine.release();
    await pool.sleep(3000);
    expect([pool.storedBytes() > 3.5 * BYTES, (await pool.status()).upkeepDue]).toEqual([true, true]);
    await scenario(pool, content);
  });

/** The volume is scattered, and has just been trimmed whole. */
const withTrim = (scenario) =>
  withData(async ({ pool, engine, overwrite }) => {
    await overwrite(1);
    await pool.sleep(60_000);
    await overwrite(0.01);
    await engine.checkpointer.checkpoint();
    await engine.device.zero(0, BYTES);
    await scenario(pool, engine);
  });

test('with snapshots taken and dropped in turn, a volume at rest takes little more than their distinct pages', () =>
  withData(async ({ pool, content, overwrite }) => {
    let oldest;
    for (const turn of range(12)) {
      await overwrite(0.1);
      await createSnapshot(pool.user, `s${turn}`, 'v');
      if (turn === 9) oldest = Buffer.from(content);
      if (turn >= 3) await deleteSnapshot(pool.user, `s${turn - 3}`);
    }
    await pool.sleep(120_000);
    expect(pool.storedBytes() / (1.2 * BYTES)).toBeLessThan(2.3);
    await pool.create('clone', '64Mi', 's9');
    expectSameBytes(await (await pool.open('clone', 'b')).device.read(0, BYTES), oldest);
  }));

test('once a scattered volume is trimmed and its last snapshot is deleted, not even its map is left', () =>
  withData(async ({ pool, engine, overwrite }) => {
    await overwrite(1);
    await createSnapshot(pool.user, 's', 'v');
    await engine.device.zero(0, BYTES);
    await pool.sleep(60_000);
    await deleteSnapshot(pool.user, 's');
    await pool.sleep(120_000);
    expect(engine.parts.map.index.metadata.state.mapLevels.map(({ records }) => records)).toEqual(Array(8).fill(0));
    expect(pool.storedBytes()).toBeLessThanOrEqual(BYTES / 100);
  }));

test('a scattered volume that is trimmed and released at once says that it is empty, and leaves no upkeep', () =>
  withTrim(async (pool, engine) => {
    await engine.release();
    const { usedBytes, upkeepDue } = await pool.status();
    expect([usedBytes, upkeepDue]).toEqual([0, undefined]);
    await pool.sleep(5000);
    expect(pool.storedBytes()).toBeLessThanOrEqual(BYTES / 10);
  }));

test('a release does not wait long for a merge that is stuck', () =>
  withTrim(async (pool, engine) => {
    const { metadata } = engine.parts.map.index;
    // The first step leaves something to checkpoint, and the second does not end.
    const stuck = () => pool.sleep(60_000);
    metadata.tidy = async () => engine.parts.deviceState.closing && !!(metadata.tidy = stuck);
    const startMs = pool.nowMs;
    await engine.release();
    expect([pool.nowMs - startMs < 6000, (await pool.status()).upkeepDue]).toEqual([true, true]);
  }));

test('what only a snapshot sees is set apart, so that deleting it frees whole segments', () =>
  withData(async ({ pool, engine, overwrite }) => {
    await overwrite(0.5);
    await createSnapshot(pool.user, 's', 'v');
    engine.compactor.pass = async () => false;
    const overwritten = new Set(await overwrite(0.5));
    await engine.checkpointer.checkpoint();
    await pool.sleep(25_000);
    const { metadata } = engine.parts.map.index;
    const firstNew = engine.parts.writeBuffer.nextSegment;
    delete engine.compactor.pass;
    await pool.sleep(60_000);
    const moved = (await metadata.resolve(0, PAGES, metadata.snapshots[0])).filter(
      (each) => segmentOf(each) >= firstNew,
    );
    const segmentsOf = (isOwn) => new Set(moved.filter(({ page }) => overwritten.has(page) === isOwn).map(segmentOf));
    const [own, shared] = [segmentsOf(true), segmentsOf(false)];
    expect(own.size).toBeGreaterThan(2);
    expect([...own].filter((segment) => shared.has(segment))).toEqual([]);
  }));

test('a writer that outruns compaction is slowed, a little at each write, and the garbage stays bounded', () => {
  const tuning = { ...TUNING, checkpointAfterMs: 500, garbage: { ...GARBAGE_LIMITS, leastStepBytes: MIB } };
  return withData(
    async ({ pool, engine, overwrite }) => {
      const { upkeepBlobs: blobs, map } = engine.parts;
      const readParts = blobs.readParts.bind(blobs);
      blobs.readParts = (blob, offset, length) => pool.sleep(length >> 12).then(() => readParts(blob, offset, length));
      let [mostGarbage, longestMs] = [0, 0];
      // Unchecked, this writes 6 MiB a second, which is several times what compaction frees.
      for (let round = 0; round < 1500; round++) {
        const startMs = pool.nowMs;
        await overwrite(8 / PAGES);
        longestMs = Math.max(longestMs, pool.nowMs - startMs);
        // The throttle knows what compaction frees only once a round has ended.
        if (round > 750) mostGarbage = Math.max(mostGarbage, map.index.stock.garbageBytes / BYTES);
        await pool.sleep(5);
      }
      expect(mostGarbage).toBeLessThan(0.9);
      expect(longestMs).toBeLessThan(100);
    },
    { tuning },
  );
});

test('a volume that nobody has open is compacted by the controller, once', () =>
  withGarbage(async (pool, content) => {
    await pool.sleep(120_000);
    expect(pool.storedBytes() / BYTES).toBeLessThan(2.3);
    const { epoch, owner, upkeepDue } = await pool.status();
    expect([epoch, owner, upkeepDue]).toEqual([2, undefined, undefined]);
    expectSameBytes(await (await pool.open('v', 'b')).device.read(0, BYTES), content);
  }));

test.each(['opened', 'snapshotted', 'deleted'])('meanwhile it is %s with no wait', (what) =>
  withGarbage(async (pool, content) => {
    pool.routes.slowMs.set('controller', 100);
    await pool.until(async () => (await pool.status()).journal);
    await pool.sleep(1000);
    expect((await pool.status()).owner.yields).toBe(true);
    const startMs = pool.nowMs;
    if (what === 'opened') expectSameBytes(await (await pool.open('v', 'b')).device.read(0, BYTES), content);
    else await (what === 'deleted' ? deleteVolume(pool.user, 'v', LEASE_MS) : createSnapshot(pool.user, 's', 'v'));
    expect(pool.nowMs - startMs).toBeLessThan(LEASE_MS);
    if (what === 'deleted') await pool.until(() => pool.storedBytes() === 0);
  }),
);

test("a volume's figures, and its pool's, agree with the disks", () =>
  withData(
    async ({ pool, engine, overwrite }) => {
      engine.compactor.pass = async () => false;
      await overwrite(0.5);
      await createSnapshot(pool.user, 's', 'v');
      await overwrite(0.25);
      await pool.sleep(60_000);
      const { logicalBytes, compressedBytes, snapshotBytes, garbageBytes, rawBytes } = (await pool.status()).space;
      expect(logicalBytes).toBe(BYTES);
      expect(compressedBytes / BYTES).toSatisfy((share) => share > 0.35 && share < 0.5);
      expect(snapshotBytes / compressedBytes).toBeCloseTo(0.25, 2);
      expect(garbageBytes / compressedBytes).toBeCloseTo(0.5, 1);
      expect(Math.abs(rawBytes / pool.storedBytes() - 1)).toBeLessThan(0.04);
      const { space } = await pool.poolStatus();
      expect(space.provisionedBytes).toBe(64 * MIB);
      expect(space.ratio).toBeCloseTo(rawBytes / BYTES, 1);
    },
    { make: textBytes },
  ));
