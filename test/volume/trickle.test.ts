// Writes that are too few for a stripe stay in the journal, for a bounded time.
import { expect, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { bytesAt, commit, pageOf, simulate } from '../support/simulated-pool.js';

const WIDE = { blockSize: '1Mi', size: '64Mi' };
const stripesIn = (pool) => pool.blocks().length / 12;

test('a page every five seconds makes no stripe for ten minutes, and is then checkpointed', () =>
  simulate(WIDE, async (pool) => {
    const engine = await pool.open('v');
    for (const page of range(118)) await commit(engine, page, 1 + page).then(() => pool.sleep(5000));
    expect(stripesIn(pool)).toBe(0);
    await pool.sleep(25_000);
    expect([stripesIn(pool), engine.checkpointer.isDirty]).toEqual([3, false]);
  }));

test('a trickle that no client has flushed survives its node and a zone, once it is ten seconds old', () =>
  simulate(WIDE, async (pool) => {
    const engine = await pool.open('v');
    for (const page of range(2)) await engine.device.write(4096 * page, pageOf(7)).then(() => pool.sleep(11_000));
    engine.process.kill();
    pool.cutPower('a', ...pool.zone('z0'));
    expect(stripesIn(pool)).toBe(0);
    expect(await bytesAt(await pool.open('v', 'b'), 2)).toEqual([7, 7]);
  }));

test.each([
  ['a MiB of data', ({ device }) => device.write(4096, Buffer.alloc(1 << 20, 1))],
  ['a large trim', ({ device }) => device.zero(4096, 32 << 20)],
])('%s is no trickle, and is checkpointed within a minute even after a rest', (_, change) =>
  simulate(WIDE, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 7);
    await pool.sleep(120_000);
    await change(engine);
    await pool.until(() => engine.checkpointer.root && !engine.checkpointer.isDirty, 5000);
  }),
);

test('when members that have a trickle are lost, the standbys are given it, even with no API server', () =>
  simulate(WIDE, async (pool) => {
    const engine = await pool.open('v');
    for (const page of range(3)) await commit(engine, page, 7);
    const { journal } = engine.parts;
    const holders = () => journal.replicas.filter(({ next, trouble }) => next === journal.next && !trouble);
    const [first, second] = holders();
    expect(holders()).toHaveLength(3);
    pool.store.down = true;
    pool.cutPower(...[first, second].map(({ member }) => journal.caller.nodeOf(member)));
    await pool.sleep(15_000);
    expect(holders()).toHaveLength(3);
  }));
