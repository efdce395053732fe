// What a volume takes in the pool. The simulation's clock makes the waits free.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { ErasureVolume } from '../../../src/crds/volume.js';
import { range } from '../../../src/system/collections.js';
import { deleteSnapshot } from '../../../src/volume/requests.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, LEASE_MS, simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;

test('a trickle of synced writes leaves few stripes', () =>
  simulate({ sizes: [1, 1, 1], blockSize: '1Mi' }, async (pool) => {
    const engine = await pool.open('v');
    for (const page of range(60)) await commit(engine, page, 1 + page).then(() => pool.sleep(11_000));
    expect((await pool.inspect()).stripes).toBeLessThanOrEqual(12);
    expect(await bytesAt(engine, 60)).toEqual(range(60).map((page) => 1 + page));
  }));

test('a table that a merge has replaced leaves the cache', () =>
  simulate({ maxFormat: 1, sizes: [1, 1, 1] }, async (pool) => {
    const engine = await pool.open('v');
    for (const round of range(40))
      await commit(engine, round % 4, 1 + round).then(() => engine.checkpointer.checkpoint());
    const { reader, tables } = engine.parts.map.index;
    // Each table has one block and an index.
    expect(reader.cache.entries.size).toBe(2 * tables.length);
    expect(await bytesAt(engine, 4)).toEqual([37, 38, 39, 40]);
  }));

test('a 16 TiB volume takes no space for what is unwritten, trimmed, or written as zeros', () =>
  simulate({ size: '16Ti' }, async (pool) => {
    const engine = await pool.open('v');
    const { device } = engine;
    const end = 2 ** 44;
    await device.write(end - MIB, pool.random.bytes(MIB));
    await device.write(0, Buffer.alloc(4 * MIB));
    await pool.sleep(5000);
    expect(pool.storedBytes()).toBeLessThan(3 * MIB);
    expect(await device.allocation(end - 2 * MIB, 2 * MIB)).toEqual([
      { length: MIB, zero: true },
      { length: MIB, zero: false },
    ]);
    await device.zero(0, end);
    await pool.until(() => pool.storedBytes() <= 12 * 8192);
    expectSameBytes(await device.read(end - MIB, MIB), Buffer.alloc(MIB));
  }));

test('a map of many tables and parts reads right, and recovery reads none of it', () =>
  simulate({ maxFormat: 1, size: '1Ti', sizes: [1, 1, 1], blockSize: '1Mi' }, async (pool) => {
    const engine = await pool.open('v');
    const { map, writeBuffer } = engine.parts;
    const expected = new Map();
    // Entries of zeros fill the upper tables without data; one large extent keeps them from reaching the bottom.
    await engine.device.write(0, Buffer.alloc(16 * MIB, 1));
    await engine.checkpointer.checkpoint();
    map.index.merging = [...map.index.tables];
    for (let round = 0; round < 5; round++) {
      for (let count = 0; count < 70_000 >> (2 * round); count++)
        map.set({ page: 4096 + pool.random.below(2 ** 27), pageCount: 1, address: 0 });
      for (let count = 0; count < 200; count++) {
        const [page, byte] = [pool.random.below(4096), pool.random.pick([0, 2, 3])];
        expected.set(page, byte);
        await engine.device.write(page * 4096, Buffer.alloc(4096, byte));
      }
      await engine.checkpointer.checkpoint();
    }
    expect(map.index.tables.some(({ parts }) => parts.length > 1)).toBe(true);
    await writeBuffer.flush();
    engine.process.kill();
    const calls = [];
    pool.onFrame = (from, _, { method }) => void (from.host === 'b' && calls.push(method));
    const second = await pool.open('v', 'b', { force: true });
    expect(calls.slice(0, calls.indexOf('room')).filter((method) => /^read/.test(method))).toHaveLength(1);
    const check = async () =>
      expect(await bytesAt(second, 4096)).toEqual(range(4096).map((page) => expected.get(page) ?? 1));
    await check();
    await pool.until(() => second.parts.map.index.tables.length === 1);
    await check();
  }));

test('a full pool refuses writes and keeps what it acknowledged; a trim, and compaction, bring it back', () =>
  simulate({ size: '1Gi', sizes: [1, 1, 1] }, async (pool) => {
    for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 16 * MIB;
    let engine = await pool.open('v');
    let { device } = engine;
    const content = pool.random.bytes(32 * MIB);
    const STEP = 64 << 10;
    let written = 0;
    const fill = async () => {
      for (; ; written += STEP) await device.write(written, content.subarray(written, written + STEP));
    };
    // Disks count blocks that are on their way, so the first refusal may leave room for a stripe or two.
    do {
      await expect(fill()).rejects.toMatchObject({ code: 'NoSpace' });
      await device.flush();
      await pool.sleep(20_000);
    } while (!engine.parts.stripeWriter.isPoolFull);
    await engine.release();
    ({ device } = engine = await pool.open('v'));
    await expect(device.write(written, content.subarray(0, STEP))).rejects.toMatchObject({ code: 'NoSpace' });
    expect(written).toBeGreaterThan(12 * MIB);
    // Every other page, so that no stripe is freed without being rewritten.
    for (let offset = 0; offset < written; offset += 8192)
      await device.zero(offset, 4096).then(() => content.fill(0, offset, offset + 4096));
    await pool.until(() =>
      device.write(written, content.subarray(written, written + STEP)).then(
        () => true,
        () => false,
      ),
    );
    await device.flush();
    engine.process.kill();
    expectSameBytes(
      await (await pool.open('v', 'b')).device.read(0, written + STEP),
      content.subarray(0, written + STEP),
    );
  }));

test('snapshots and clones take almost no space, outlive their sources, and free everything in the end', () =>
  simulate({}, async (pool) => {
    const content = pool.random.bytes(4 * MIB);
    const source = await pool.open('v');
    await source.device.write(0, content);
    await pool.sleep(5000);
    const before = pool.storedBytes();
    await createSnapshot(pool.user, 's', 'v');
    await pool.create('clone', '4Mi', 's');
    let clone = await pool.open('clone');
    await pool.sleep(5000);
    expect(pool.storedBytes() - before).toBeLessThan(before / 50);

    await source.device.write(0, pool.random.bytes(4 * MIB));
    await deleteSnapshot(pool.user, 's');
    await pool.sleep(40_000);
    await expect(deleteVolume(pool.user, 'v', LEASE_MS)).rejects.toThrow(/in use on a/);
    await source.release();
    await deleteVolume(pool.user, 'v', LEASE_MS);
    await pool.create('v', '4Mi');
    await pool.until(() => pool.storedBytes() < before * 1.1);
    await clone.device.write(100, content.fill(7, 100, 9000).subarray(100, 9000));
    await clone.release();

    await createSnapshot(pool.user, 'second', 'clone');
    await deleteVolume(pool.user, 'clone', LEASE_MS);
    await pool.create('third', '8Mi', 'second');
    await deleteSnapshot(pool.user, 'second');
    await pool.sleep(40_000);
    clone = await pool.open('third');
    expectSameBytes(await clone.device.read(0, 4 * MIB), content);
    await clone.release();
    for (const name of ['third', 'v']) await deleteVolume(pool.user, name, LEASE_MS);
    await pool.until(
      async () => pool.files(/\/(blocks|journals)\//).length + (await pool.store.list(ErasureVolume)).length === 0,
    );
  }));

test('a read waits out an outage, and fails only for data that is gone', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await engine.checkpointer.checkpoint();
    await pool.sleep(10_000);
    const away = [...pool.zone('z0'), ...pool.zone('z1')];
    pool.cutPower(...away);
    const reading = bytesAt(engine, 1);
    expect(await Promise.race([reading, pool.sleep(60_000)])).toBeUndefined();
    await pool.boot(...away);
    expect(await reading).toEqual([1]);
    for (const { file } of pool.blocks()) file.data[4100] ^= 1;
    await expect(bytesAt(engine, 1)).rejects.toMatchObject({ code: 'Damaged' });
  }));

test('a read goes round agents that cannot reach one another to take sums', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const { device } = await pool.open('v');
    const content = pool.random.bytes(MIB);
    await device.write(0, content);
    await pool.sleep(40_000);
    pool.cutPower(...pool.zone('z0'));
    const left = [...pool.zone('z1'), ...pool.zone('z2')];
    for (const from of left) for (const to of left) if (from !== to) pool.routes.cut(from, to);
    const found = await Promise.race([device.read(4096, 4096), pool.sleep(120_000)]);
    expect(found).toBeDefined();
    expectSameBytes(found, content.subarray(4096, 8192));
  }));

test('a checkpoint during a merge of the middle tables does not lift older pages over them', () =>
  simulate({ maxFormat: 1, size: '1Gi', sizes: [1, 1, 1] }, async (pool) => {
    const engine = await pool.open('v');
    const { checkpointer, parts } = engine;
    await commit(engine, 0, 1);
    await checkpointer.checkpoint();
    parts.map.index.merging = [...parts.map.index.tables];
    await commit(engine, 0, 2);
    await checkpointer.checkpoint();
    parts.map.index.merging = parts.map.index.tables.slice(0, 1);
    await commit(engine, 1, 3);
    await checkpointer.checkpoint();
    expect(await bytesAt(engine, 2)).toEqual([2, 3]);
  }));

test('what a zone has missed is listed and rebuilt as soon as the zone is back', () =>
  simulate({}, async (pool) => {
    const { device } = await pool.open('v');
    const write = async (times) => {
      for (; times > 0; times--) await device.write(0, pool.random.bytes(200_000)).then(() => pool.sleep(200));
    };
    const blocksIn = (zone) => pool.zone(zone).flatMap((node) => pool.blocksOn(node)).length;
    // Each outage ends at another point between two lists.
    for (const outage of [8, 13, 18, 23, 28]) {
      for (const node of pool.zone('z1')) pool.agents.get(node).kill();
      await write(outage);
      expect(blocksIn('z1')).toBeLessThan(blocksIn('z0'));
      await pool.boot(...pool.zone('z1'));
      await write(8);
      expect(blocksIn('z1')).toBe(blocksIn('z0'));
    }
  }));
