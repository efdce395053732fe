// Background work yields to a disk's clients when it slows them, and only then.
import { expect, test } from 'vitest';
import { RightOfWay } from '../../src/repair-agent/disk/right-of-way.js';
import { sleep } from '../../src/system/clock.js';
import { range } from '../../src/system/collections.js';
import { commit, simulate } from '../support/simulated-pool.js';
import { Process, Simulation } from '../support/simulation.js';

/** A disk whose requests take `slowdown` times as long during background work. Gives that work's share of each phase. */
function sharesOf(phases) {
  const simulation = new Simulation(1);
  const { clock } = new Process(simulation, 'host').system;
  return simulation.run(async () => {
    const direct = { requests: 0, ms: 0 };
    const rightOfWay = new RightOfWay(clock, new AbortController().signal, () => [{ ...direct }]);
    const shares = [];
    for (const { slowdown, hasClients = true, thinkMs = 0 } of phases) {
      const endMs = clock.now() + 30_000;
      let [isWorking, workedMs] = [false, 0];
      const client = async () => {
        while (hasClients && clock.now() < endMs) {
          const ms = isWorking ? slowdown : 1;
          await sleep(clock, ms);
          Object.assign(direct, { requests: direct.requests + 1, ms: direct.ms + ms });
          if (thinkMs > 0) await sleep(clock, thinkMs);
        }
      };
      const work = async () => {
        const startMs = clock.now();
        isWorking = true;
        await sleep(clock, 10);
        isWorking = false;
        if (startMs > endMs - 20_000) workedMs += clock.now() - startMs;
      };
      const background = async () => {
        while (clock.now() < endMs) await rightOfWay.yielding(work);
      };
      await Promise.all([client(), background()]);
      shares.push(workedMs / 20_000);
    }
    return shares;
  });
}

test('background work takes nearly all of a disk until it slows the clients, and takes it back afterwards', async () => {
  const [alone, harmless, harmful, harmlessAgain] = await sharesOf([
    { hasClients: false },
    { slowdown: 1.1 },
    { slowdown: 10 },
    { slowdown: 1 },
  ]);
  expect(alone).toBeGreaterThan(0.99);
  expect(Math.min(harmless, harmlessAgain)).toBeGreaterThan(0.9);
  expect(harmful).toBeLessThan(0.4);
  expect(harmful).toBeGreaterThan(0.05);
});

test('a few requests a second, after a time of many, do not keep background work down', async () => {
  const [busy, sparse] = await sharesOf([{ slowdown: 10 }, { slowdown: 10, thinkMs: 700 }]);
  expect([busy < 0.4, sparse > 0.9]).toEqual([true, true]);
});

const [STRIPES, STRIPE_BYTES] = [300, 6 * 32768];

/** How long a node takes to rebuild its blocks beside a volume's flushes. With `contends`, writes of blocks slow its journal. */
async function rebuildMs({ contends, alsoDown }) {
  let tookMs;
  await simulate({ sizes: [4, 4, 4] }, async (pool) => {
    await pool.put('file', pool.random.bytes(STRIPES * STRIPE_BYTES));
    const engine = await pool.open('v');
    let isOver = false;
    const flushing = (async () => {
      while (!isOver) await commit(engine, 0, 1);
    })();
    await pool.sleep(3000);
    const members = await pool.members();
    const active = engine.parts.journal.replicas.filter(({ active }) => active);
    const node = engine.parts.journal.caller.nodeOf(active[0].member);
    const idle = pool.zone(pool.nodes.find(({ name }) => name === node).zone).find((name) => !members.includes(name));
    if (alsoDown) pool.cutPower(idle);

    const lost = pool.blocksOn(node).slice(0, STRIPES);
    await Promise.all(lost.map((block) => pool.loseBlock(block)));
    await pool.sleep(1000);
    let blockAtMs = -Infinity;
    pool.disk(node).slowMs = (name, path) => {
      if (name !== 'write') return 0;
      if (path.endsWith('/copy')) return contends && pool.nowMs - blockAtMs < 25 ? 15 : 0;
      blockAtMs = pool.nowMs;
      return 20;
    };
    const [{ shard }] = pool.running.get(node).maintenances.values();
    await pool.inspect();
    await pool.until(() => shard.rebuiltBlocks > 0);
    const startMs = pool.nowMs;
    await pool.until(() => shard.rebuiltBlocks >= STRIPES);
    isOver = true;
    await flushing;
    tookMs = pool.nowMs - startMs;
  });
  return tookMs;
}

test('a rebuild slows down where it slows a volume, unless its stripes are in danger', async () => {
  const times = [];
  for (const [contends, alsoDown] of range(4).map((bits) => [bits & 1, bits & 2]))
    times.push(await rebuildMs({ contends, alsoDown }));
  const [free, contended, endangered, endangeredAndContended] = times;
  expect(contended / free, String(times)).toBeGreaterThan(2);
  expect(endangeredAndContended / endangered, String(times)).toBeLessThan(1.3);
});
