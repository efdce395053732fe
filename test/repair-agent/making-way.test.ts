// Background work yields to a disk's clients when it slows them, and only then.
import { expect, test } from 'vitest';
import { RightOfWay } from '../../src/repair-agent/disk/right-of-way.js';
import { StripePace } from '../../src/repair-agent/repair/stripe-pace.js';
import { sleep } from '../../src/system/clock.js';
import { range } from '../../src/system/collections.js';
import { commit, simulate } from '../support/simulated-pool.js';
import { Process, Simulation } from '../support/simulation.js';

/** A disk whose requests take `slowdown` times as long during background work. Gives that work's share of each phase. */
function sharesOf(phases) {
  const simulation = new Simulation(1);
  const { clock } = new Process(simulation, 'host').system;
  return simulation.run(async () => {
    const direct = { requests: 0, ms: 0, waitedMs: 0 };
    const rightOfWay = new RightOfWay(clock, new AbortController().signal, () => [{ ...direct }]);
    const shares = [];
    for (const { slowdown, hasClients = true, thinkMs = 0, waitMs = 0 } of phases) {
      const endMs = clock.now() + 30_000;
      let [isWorking, workedMs] = [false, 0];
      const client = async () => {
        while (hasClients && clock.now() < endMs) {
          const ms = isWorking ? slowdown : 1;
          await sleep(clock, ms);
          Object.assign(direct, { requests: direct.requests + 1, ms: direct.ms + ms });
          if (isWorking) direct.waitedMs += waitMs;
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

test('a longer wait for the agent counts, though the disk has become quicker by as much', async () => {
  const [slight, long] = await sharesOf([
    { slowdown: 1, waitMs: 0.02 },
    { slowdown: 1, waitMs: 0.5 },
  ]);
  expect([slight > 0.9, long < 0.4]).toEqual([true, true]);
});

test('work that begins beside clients starts from the least share', () => {
  const simulation = new Simulation(1);
  const { clock } = new Process(simulation, 'host').system;
  const rightOfWay = new RightOfWay(clock, new AbortController().signal, () => []);
  return simulation.run(async () => {
    rightOfWay.note('read', clock.now());
    await rightOfWay.yielding(async () => undefined);
    expect(rightOfWay.share).toBe(1 / 16);
    await sleep(clock, 1000);
    expect(rightOfWay.share).toBe(1);
  });
});

test('whole stripes keep to what their sources spare, less and less over hours, and anew after a break', () => {
  const simulation = new Simulation(1);
  const { clock } = new Process(simulation, 'host').system;
  const pace = Object.assign(new StripePace(clock, new AbortController().signal), { spared: 1 / 16 });
  const stripe = () => pace.run(() => sleep(clock, 10));
  const shareAfter = async (hours, stepMs = 300_000) => {
    for (let left = (hours * 3_600_000) / stepMs; left > 0; left--) await sleep(clock, stepMs).then(stripe);
    const startMs = clock.now();
    await Promise.all(range(10).map(stripe));
    return 100 / (clock.now() - startMs);
  };
  return simulation.run(async () => {
    expect(await shareAfter(0)).toBeLessThan(0.08);
    expect(await shareAfter(4)).toBeCloseTo(0.5, 1);
    expect(await shareAfter(4)).toBeGreaterThan(1);
    expect(await shareAfter(1, 3_600_000)).toBeLessThan(0.08);
  }, Infinity);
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

test("a rebuild takes one stripe at a time, with pauses, while a source's disk can spare little", async () => {
  const msWith = async (share) => {
    let tookMs;
    await simulate({ sizes: [4, 4, 4] }, async (pool) => {
      await pool.put('file', pool.random.bytes(40 * STRIPE_BYTES));
      const [node, source] = pool.zone(pool.nodes[0].zone);
      const shardOn = (name) => [...pool.running.get(name).maintenances.values()][0].shard;
      const rightOfWay = shardOn(source).rightOfWay(shardOn(source).stores()[0].disk.id);
      Object.defineProperty(rightOfWay, 'share', { value: share });
      await Promise.all(pool.blocksOn(node).map((block) => pool.loseBlock(block)));
      pool.disk(node).slowMs = (name) => (name === 'write' ? 20 : 0);
      await pool.inspect();
      await pool.until(() => shardOn(node).rebuiltBlocks > 0);
      const startMs = pool.nowMs;
      await pool.until(() => shardOn(node).rebuiltBlocks >= 40);
      tookMs = pool.nowMs - startMs;
    });
    return tookMs;
  };
  expect((await msWith(1 / 8)) / (await msWith(1))).toBeGreaterThan(5);
});
