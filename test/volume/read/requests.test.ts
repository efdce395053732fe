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

    await engine.device.zero(0, content.length);
    await engine.release();
    pool.disk(node).mend();
    await pool.until(() => sum(tablesOf(pool).map(({ sites }) => sites.size)) < 5);
  }));
