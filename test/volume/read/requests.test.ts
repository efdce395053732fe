// What a read asks of the agents, and which of that the addon answers.
import { expect, test } from 'vitest';
import { pageChecksums } from '../../../src/codec/checksum.js';
import { WRITE } from '../../../src/protocol/pool-methods.js';
import { digestOf, setOf } from '../../../src/protocol/stripe.js';
import { range, sum } from '../../../src/system/collections.js';
import { mixedBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { simulate } from '../../support/simulated-pool.js';

const PAGES = 1024;
const tablesOf = (pool) => [...pool.running.values()].map(({ directBlocks }) => directBlocks.table);

/** A volume whose pages were written in a random order, opened anew and read once. */
const scattered = (compression, scenario) =>
  simulate({ sizes: [4, 4, 4], volume: { compression } }, async (pool) => {
    const content = Buffer.concat(range(PAGES).map(() => mixedBytes(pool.random, 4096)));
    const first = await pool.open('v');
    for (const page of pool.random.sample(range(PAGES), PAGES))
      await first.device.write(page * 4096, content.subarray(page * 4096, (page + 1) * 4096));
    await first.release();
    const engine = await pool.open('v');
    await pool.sleep(60_000);
    expectSameBytes(await engine.device.read(0, content.length), content);
    await scenario(pool, engine, content);
  });

test.each(['none', 'zstd'])(
  'a read of scattered pages is one request to each agent, which the addon answers: %s',
  (compression) =>
    scattered(compression, async (pool, engine, content) => {
      const asked = [];
      pool.onFrame = (from, address, { method }) =>
        void (from === engine.process && /^(read|sum)/.test(method) && asked.push(address));
      const answered = () => sum(tablesOf(pool).map((table) => table.totals().requests));
      const before = answered();
      expectSameBytes(await engine.device.read(1 << 20, 1 << 20), content.subarray(1 << 20, 2 << 20));
      expect(asked.length).toBeGreaterThan(5);
      expect([new Set(asked).size, answered() - before]).toEqual([asked.length, asked.length]);
    }),
);

test('a look-up in a map that is cached waits for nothing, and gives what the stored map has', () =>
  scattered('none', async (pool, { parts: { map } }) => {
    for (let left = 50; left > 0; left--) {
      const hole = { page: pool.random.below(PAGES - 300), pageCount: 1 + pool.random.below(300), address: 0 };
      const found = map.resolve(hole.page, hole.page + hole.pageCount);
      expect(found.filter(({ address }) => address > 0)).toEqual(await map.index.fill([hole]));
    }
  }));

test('a block that is replaced or removed leaves the table, though its old pages could not be punched out', () =>
  scattered('none', async (pool, engine, content) => {
    const { agents } = pool.client;
    const { placement } = agents.view;
    const [{ page, address }] = engine.parts.map
      .resolve(0, PAGES)
      .filter((each) => each.address > 0 && each.address % 16_384 === 0);
    const { blob } = await engine.parts.map.index.sealedAs(address / 16_384);
    const [stripe, slot] = [{ owner: blob.owner, run: blob.run, seq: blob.seq }, placement.code.dataSlots[0]];
    const { id: disk, node } = placement.diskAt(setOf(placement, stripe), slot);
    const data = Buffer.alloc(blob.blockBytes, 7);
    const digests = Array(12).fill(digestOf(pageChecksums(data)));
    expectSameBytes(await engine.device.read(page * 4096, 4096), content.subarray(page * 4096, (page + 1) * 4096));
    pool.disk(node).failing = /punch/;
    await agents.call(node, WRITE, { disk, stripe, slot, digests, purpose: 'data' }, { body: [data] });
    expectSameBytes(await engine.device.read(page * 4096, 4096), data.subarray(0, 4096));

    const keys = () => tablesOf(pool).flatMap(({ sites }) => [...sites.keys()]);
    const before = new Set(keys());
    await engine.device.zero(0, content.length);
    await engine.release();
    pool.disk(node).mend();
    await pool.until(() => keys().filter((key) => before.has(key)).length < 5);
  }));

const readsBy = (pool, engine) => {
  const methods = [];
  pool.onFrame = (from, _, { method }) =>
    void (from === engine.process && /^(read|sum)/.test(method) && methods.push(method));
  return methods;
};

test('the addon answers even the first read of a block that was just written', () =>
  simulate({ sizes: [4, 4, 4], volume: { compression: 'none' } }, async (pool) => {
    const [engine, content] = [await pool.open('v'), pool.random.bytes(PAGES * 4096)];
    // The first scrub empties the tables.
    await pool.sleep(30_000);
    await engine.device.write(0, content);
    await engine.checkpointer.checkpoint();
    await pool.sleep(30_000);
    const methods = readsBy(pool, engine);
    expectSameBytes(await engine.device.read(0, content.length), content);
    expect(methods.length).toBeGreaterThan(5);
    expect(sum(tablesOf(pool).map((table) => table.totals().requests))).toBeGreaterThanOrEqual(methods.length);
  }));

test('with a node down, a small read is rebuilt from its group in one round trip', () =>
  scattered('none', async (pool, engine, content) => {
    const readAll = async () => {
      for (const page of pool.random.sample(range(PAGES), 300))
        expectSameBytes(await engine.device.read(page * 4096, 4096), content.subarray(page * 4096, (page + 1) * 4096));
    };
    const { placement } = pool.client.agents.view;
    const { blob } = await engine.parts.map.index.sealedAs(
      Math.floor(engine.parts.map.resolve(0, 1)[0].address / 16_384),
    );
    const { node } = placement.diskAt(setOf(placement, blob), placement.code.dataSlots[0]);
    pool.cutPower(node);
    await readAll();
    const methods = readsBy(pool, engine);
    await readAll();
    // One read in two seconds goes the long way, to find whether the node is back.
    expect(methods.filter((method) => method !== 'read.spans').length).toBeLessThan(3);
    expect(methods.length).toBeGreaterThan(310);
    await pool.boot(node);
    await pool.sleep(3000);
    await readAll();
    methods.length = 0;
    await readAll();
    expect(methods).toHaveLength(300);
  }));

test('a large read is lent from where it arrived, and stays whole until its loan ends', () =>
  simulate({ sizes: [4, 4, 4], blockSize: '1Mi', volume: { compression: 'none' } }, async (pool) => {
    const [first, content] = [await pool.open('v'), pool.random.bytes(PAGES * 4096)];
    await first.device.write(0, content);
    await first.release();
    const { device } = await pool.open('v');
    const { parts, end } = await device.borrow(0, content.length);
    await device.write(0, pool.random.bytes(content.length));
    await pool.sleep(60_000);
    expect(new Set(parts.map(({ buffer }) => buffer)).size).toBeGreaterThan(5);
    expectSameBytes(Buffer.concat(parts), content);
    end();
    expect(sum(parts.map(({ length }) => length))).toBeLessThan(content.length / 2);
  }));
