// What the holder of an agent's certificate cannot do to the other nodes' data.
import { expect, test } from 'vitest';
import { wholeChange } from '../../src/pool/lists/live-lists.js';
import { publish } from '../../src/pool/lists/publish.js';
import { versionOf } from '../../src/protocol/live-list.js';
import { KEEP_CATALOG } from '../../src/protocol/pool-methods.js';
import { StripeSet } from '../../src/protocol/stripe-set.js';
import { setOf } from '../../src/protocol/stripe.js';
import { recoverPools } from '../../src/recovery/recover.js';
import { Fault } from '../../src/system/fault.js';
import { askTheWorst, forgeLists, overwrite, shardOn } from '../simulation/forger.js';
import { idOf } from '../support/pools.js';
import { expectSameBytes } from '../support/scratch.js';
import { bytesAt, commit, simulate } from '../support/simulated-pool.js';

const HOSTILE = 'z0-n0';
const pathsOf = (pool) =>
  pool
    .blocks()
    .map(({ node, path }) => node + path)
    .sort();

/** The scenario runs beside a released volume and a file, and must leave both as they were. */
const unharmed = (scenario) =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const [engine, content] = [await pool.open('v'), pool.random.bytes(12 * 32768)];
    await commit(engine, 0, 7);
    await engine.release();
    await pool.put('file', content);
    await pool.sleep(10_000);
    const before = pathsOf(pool);
    await scenario(pool);
    expect(pathsOf(pool)).toEqual(before);
    expectSameBytes(await pool.get('file'), content);
    expect(await bytesAt(await pool.open('v'), 1)).toEqual([7]);
  });

test('it cannot fence a journal or publish a list', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    const refusals = await askTheWorst(pool, HOSTILE, await pool.status());
    expect(new Set(refusals.map(({ message }) => message))).toEqual(
      new Set(
        ['publish', 'lists.push', 'journal.fence'].map(
          (name) => `an agent's certificate does not permit this ${name} request`,
        ),
      ),
    );
    await commit(engine, 1, 2);
    expect(await bytesAt(engine, 2)).toEqual([1, 2]);
  }));

test("an engine's cannot replace the catalog", () =>
  simulate({}, async (pool) => {
    const { agents } = (await pool.open('v')).parts.client;
    await expect(agents.call(HOSTILE, KEEP_CATALOG, { catalog: { serial: 99, name: 'x' } })).rejects.toThrow(
      /an engine's certificate does not permit/,
    );
  }));

test.each(['deleted', 'emptied'])('it is not believed when it tells everyone that all datasets are %s', (how) =>
  unharmed(async (pool) => {
    const end = forgeLists(pool, HOSTILE, ['agent', 'admin'], how);
    await pool.inspect();
    await pool.sleep(120_000);
    end();
  }),
);

test('it cannot replace a sound block', () =>
  unharmed(async (pool) => {
    const { placement } = pool.client.agents.view;
    const [, owner, run] = /blocks\/(\w+)\/(\w+)-/.exec(pool.blocks().find(({ file }) => file.length > 32768).path);
    const stripe = { owner, run, seq: 0 };
    for (const slot of placement.slotsWhere(setOf(placement, stripe), ({ node }) => node !== HOSTILE))
      await expect(overwrite(pool, HOSTILE, stripe, slot, 32768)).rejects.toThrow(/replacing a block/);
  }));

test('it can replace a block that gives I/O errors', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    await pool.put('file', pool.random.bytes(6 * 32768));
    const { node, path } = pool.blocks(['z1-n0'])[0];
    const [, owner, run, slot] = /blocks\/(\w+)\/(\w+)-.*\.(\d+)$/.exec(path);
    await pool.sleep(10_000);
    pool.disk(node).slowMs = (call, where) => {
      if (call === 'read' && /containers\/\w{24}$/.test(where)) throw new Fault('Failed', 'EIO: i/o error, read');
    };
    await expect(overwrite(pool, HOSTILE, { owner, run, seq: 0 }, Number(slot), 32768)).resolves.toBeDefined();
  }));

test('a list that is left on one node of three spreads again by way of a new disk', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const [owner, run] = [idOf('owner'), idOf('run')];
    const listAt = (count) => ({
      owner,
      version: versionOf(run, count),
      watermark: { run, seq: 0 },
      live: StripeSet.EMPTY,
    });
    await publish(pool.client.agents, listAt(1));
    shardOn(pool, HOSTILE).lists.add(listAt(2));
    await pool.wipe('z2-n0');
    await pool.until(() => shardOn(pool, 'z2-n0')?.lists.get(owner));
    await pool.sleep(30_000);
    expect(['z1-n0', 'z2-n0'].map((node) => shardOn(pool, node).lists.get(owner).version)).toEqual(
      Array(2).fill(versionOf(run, 2)),
    );
  }));

test('a recovery spreads a list that one disk alone has, which gossip does not', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1).then(() => engine.release());
    await pool.sleep(10_000);
    const { id } = await pool.status();
    const last = shardOn(pool, HOSTILE).lists.get(id);
    const version = versionOf(last.watermark.run, 1000);
    await shardOn(pool, HOSTILE).accept({ changes: [wholeChange({ ...last, version })], deleted: [] });
    const holders = () => pool.nodes.filter(({ name }) => shardOn(pool, name).lists.get(id).version >= version).length;
    await pool.sleep(30_000);
    expect(holders()).toBe(1);
    await pool.loseKubernetes();
    await recoverPools(pool.user);
    expect(holders()).toBe(pool.nodes.length);
  }));
