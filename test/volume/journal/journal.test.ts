// The rules that a volume's owner keeps. Each test makes the history in which leaving one out loses data.
import { expect, test } from 'vitest';
import { update } from '../../../src/crds/store.js';
import { ErasureVolume } from '../../../src/crds/volume.js';
import { range } from '../../../src/system/collections.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, pageOf, simulate } from '../../support/simulated-pool.js';

const outcome = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );

/** Lets the owner's journal calls reach only these nodes. */
function confine(pool, { process }, nodes) {
  pool.onFrame = (from, address, { method }) =>
    from === process && /^journal/.test(method) && !nodes.includes(address.split(':')[0]) ? 'drop' : undefined;
}

async function timed(pool, work) {
  const startMs = pool.nowMs;
  await work();
  return pool.nowMs - startMs;
}

test('a taker whose write got no reply owns the epoch only if it has its token', () =>
  simulate({}, async (pool) => {
    const [late, other] = [pool.spawn('a'), pool.spawn('b')];
    pool.store.onCall = (from, verb) => {
      if (from !== late || verb !== 'replaceStatus') return undefined;
      [pool.store.onCall] = [undefined, late.freeze()];
      return 'refuse';
    };
    const opening = outcome(pool.open('v', 'a', {}, late));
    await pool.until(() => late.held);
    const owner = await pool.open('v', 'b', {}, other);
    late.thaw();
    expect(await opening).toBe('Conflict');
    await commit(owner, 0, 1);
    await owner.release();

    pool.store.onCall = (_, verb) => (verb === 'replaceStatus' ? ((pool.store.onCall = undefined), 'lose') : undefined);
    expect(await bytesAt(await pool.open('v'), 1)).toEqual([1]);
    expect((await pool.status()).epoch).toBe(2);
  }));

test('a restart count is synced before any message, so each run outranks the last', () =>
  simulate({}, async (pool) => {
    const runs = [];
    pool.onFrame = (_, __, { method, params }) =>
      void (method === 'journal.fence' && runs.push(params.run.slice(0, 16)));
    (await pool.open('v')).process.kill();
    const second = pool.spawn('a');
    void pool.open('v', 'a', {}, second);
    while (runs.length === 0) await pool.sleep(0.1);
    second.kill();
    await commit(await pool.open('v'), 0, 1);
    expect([...new Set(runs)]).toEqual(['0000000100000001', '0000000100000002']);
  }));

test("an old run's longer, uncommitted tail does not beat a newer, committed one", () =>
  simulate({}, async (pool) => {
    const first = await pool.open('v', 'a');
    const [lone, ...others] = await pool.members('v');
    confine(pool, first, [lone]);
    for (const page of range(5)) {
      void commit(first, page, 1);
      await pool.sleep(300);
    }
    first.process.kill();
    pool.cutPower(lone);
    const second = await pool.open('v', 'b', { force: true });
    await commit(second, 0, 2);
    second.process.kill();
    await pool.boot(lone);
    pool.cutPower(others[0]);
    expect(await bytesAt(await pool.open('v', 'c', { force: true }), 5)).toEqual([2, 0, 0, 0, 0]);
  }));

test('a member that is fallen back on is caught up first', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    const members = await pool.members('v');
    confine(pool, engine, members.slice(0, 3));
    for (const page of range(4)) await commit(engine, page, 1);
    confine(pool, engine, members.slice(2));
    await commit(engine, 4, 2);
    engine.process.kill();
    pool.cutPower(members[0], members[2]);
    expect(await bytesAt(await pool.open('v', 'b', { force: true }), 5)).toEqual([1, 1, 1, 1, 2]);
  }));

test('while a change of members may have landed, both sets bind, across a restart too', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    let engine = await pool.open('v');
    const before = await pool.members('v');
    pool.store.onCall = (_, verb, __, resource) => {
      if (verb !== 'replaceStatus' || !engine.parts.journal.sets[1] || !resource.status.journal) return undefined;
      [pool.store.down, pool.store.onCall] = [true, undefined];
      return 'lose';
    };
    for (const node of before.slice(0, 2)) pool.agents.get(node).freeze();
    await pool.until(() => pool.store.down);
    await pool.sleep(100);
    const after = await pool.members('v');
    expect(after.filter((node) => before.includes(node))).toHaveLength(3);
    for (const node of before.slice(0, 2)) pool.agents.get(node).thaw();
    engine.process.kill();
    engine = await pool.open('v');
    // These nodes are a majority of the old set, but include only one member of the new.
    confine(pool, engine, before.slice(0, 3));
    const flushing = outcome(commit(engine, 0, 1));
    expect(await Promise.race([flushing, pool.sleep(5000)])).toBeUndefined();
    pool.onFrame = () => undefined;
    expect(await flushing).toBe('done');
  }));

test('an owner that dies in its release cannot resume, whether or not the release landed', async () => {
  for (const fate of ['lose', 'refuse']) {
    await simulate({}, async (pool) => {
      const engine = await pool.open('v');
      await engine.device.write(0, pageOf(1));
      pool.store.onCall = (_, verb, __, resource) => {
        if (verb !== 'replaceStatus' || resource.status.owner) return undefined;
        [pool.store.down, pool.store.onCall] = [true, undefined];
        pool.after(0, () => engine.process.kill());
        return fate;
      };
      void engine.release();
      await pool.until(() => !engine.process.alive);
      expect(await outcome(pool.open('v'))).toBe('Unreachable');
      pool.store.down = false;
      expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([1]);
    });
  }
});

test("a taker that dies before its members are named leaves a released volume's root where it was", () =>
  simulate({}, async (pool) => {
    const first = await pool.open('v');
    await commit(first, 0, 7);
    await first.release();
    for (const skip of [0, 2, 4]) {
      const taker = pool.spawn(`taker-${skip}`);
      let sent = 0;
      pool.onFrame = (from, _, { method }) =>
        void (from === taker && method === 'journal.replace' && sent++ === skip && taker.kill());
      void pool.open('v', taker.host, { force: true }, taker);
      await pool.until(() => !taker.alive);
      expect(await pool.status()).toMatchObject({ root: expect.anything(), owner: { node: taker.host } });
    }
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));

test('a stripe that is sealed, or still being written, while a checkpoint is made stays listed', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    const data = pool.random.bytes(1 << 20);
    await commit(engine, 0, 1);
    // Each stripe of a checkpoint waits, so that later segments pass it.
    const { stripeWriter } = engine.parts;
    const write = stripeWriter.write.bind(stripeWriter);
    stripeWriter.write = (...args) => pool.sleep(1500).then(() => write(...args));
    const checkpoint = engine.checkpointer.checkpoint();
    await pool.sleep(10);
    await engine.device.write(4096, data);
    await engine.device.flush();
    await checkpoint;
    await pool.sleep(1000);
    engine.process.kill();
    await pool.sleep(10_000);
    expectSameBytes(await (await pool.open('v', 'b')).device.read(4096, data.length), data);
  }));

test.each([
  ['two of its nodes', [4, 4, 4], (members) => members.slice(0, 2)],
  ['a zone', [4, 4, 4], (members, pool) => pool.zone(members[0].slice(0, 2))],
  ['one node of three', [1, 1, 1], (members) => members.slice(0, 1)],
])(
  'losing %s, silently and with the API server down, pauses no flush for 2 s; then members are replaced',
  (_, sizes, pick) =>
    simulate({ sizes }, async (pool) => {
      const engine = await pool.open('v');
      await commit(engine, 0, 1);
      const active = engine.parts.journal.replicas
        .filter((each) => each.active)
        .map(({ member }) => engine.parts.journal.caller.nodeOf(member));
      expect(active).toHaveLength(sizes[0] > 1 ? 3 : 2);
      const lost = pick(active, pool);
      pool.store.down = true;
      for (const node of lost) pool.agents.get(node).freeze();
      const data = pool.random.bytes(256 << 10);
      for (let round = 0; round < 40; round++) {
        expect(await timed(pool, () => engine.device.write(0, data).then(() => engine.device.flush()))).toBeLessThan(
          2000,
        );
        await pool.sleep(round * 20);
      }
      pool.store.down = false;
      if (lost.length !== 2) await pool.wipe(...lost);
      await pool.until(
        () =>
          engine.parts.journal.replicas.every(({ trouble, next }) => !trouble && next > 0) &&
          engine.parts.journal.sets.length === 1,
      );
      expect(new Set(await pool.members('v')).size).toBe(sizes[0] > 1 ? 5 : 3);
    }),
);

test('status shows the bytes that are only in the journal, until they are sealed', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    for (const page of range(3)) await commit(engine, page, 1);
    await pool.until(async () => (await pool.status()).journalBytes === 3 * 4096, 5000);
    await pool.until(async () => (await pool.status()).journalBytes === 0, 660_000);
  }));

test('data that is sealed before a flush is not copied to the journal', () =>
  simulate({ blockSize: '64Ki' }, async (pool) => {
    const engine = await pool.open('v');
    await engine.device.write(0, pool.random.bytes(4 << 20));
    await pool.sleep(100);
    await engine.device.flush();
    expect(engine.parts.journal.bytes).toBeLessThan(6 * (64 << 10));
  }));

test('a member whose copy is damaged does not count, and with most lost the checkpoint can be salvaged', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await pool.sleep(60_000);
    const members = await pool.members('v');
    confine(pool, engine, members.slice(0, 3));
    await commit(engine, 1, 2);
    await pool.sleep(2500);
    engine.process.kill();
    for (const { node, file } of pool.files(/journals.*copy/))
      if (members.slice(0, 3).includes(node)) file.data[file.data.findLastIndex(Boolean)] ^= 1;
    await expect(pool.open('v', 'b')).rejects.toThrow(/most of the journal.*damaged.*--salvage/);
    expect(await bytesAt(await pool.open('v', 'b', { salvage: true }), 2)).toEqual([1, 0]);
  }));

test.each(['journal.append', 'write'])(
  'an owner frozen at %s fails for good once replaced, and harms nothing',
  (method) =>
    simulate({}, async (pool) => {
      const first = await pool.open('v', 'a');
      const [old, fresh] = [pool.random.bytes(1 << 20), pool.random.bytes(1 << 19)];
      await first.device.write(0, old);
      await first.device.flush();
      await expect(pool.open('v', 'b')).rejects.toThrow(/in use on a/);
      // When `method` is `write`, the freeze comes in the compaction that these trims cause.
      for (const page of range(128))
        await first.device.zero(page * 8192, 4096).then(() => old.fill(0, page * 8192, page * 8192 + 4096));
      await first.device.flush();
      const { compactor } = first;
      const rewrite = compactor.round.bind(compactor);
      let armed = method !== 'write';
      compactor.round = (...args) => ((armed = true), rewrite(...args));
      pool.onFrame = (from, _, header) =>
        void (armed && from === first.process && header.method === method && ((armed = false), from.freeze()));
      const pending = outcome(method === 'write' ? first.checkpointer.checkpoint() : commit(first, 1000, 9));
      await pool.until(() => first.process.held);
      const files = [...pool.disk('a').walk()].map(([path, { data, length }]) => [
        path,
        Buffer.from(data.subarray(0, length)),
      ]);

      const second = await pool.open('v', 'b', { force: true });
      await second.device.write(0, fresh);
      await second.device.flush();
      pool.store.down = true;
      first.process.thaw();
      await pending;
      expect(await outcome(commit(first, 0, 5))).toBe('Fenced');
      expect((await first.ended).message).toMatch(/volume v has been taken over/);
      pool.store.down = false;

      const restarted = pool.spawn('a');
      for (const [path, content] of files) {
        for (const depth of [3, 4])
          await restarted.system.files.makeDirectory(path.split('/').slice(0, depth).join('/'));
        await (await restarted.system.files.open(path, 'create')).write([content], 0);
      }
      await expect(pool.open('v', 'a', {}, restarted)).rejects.toThrow(/in use on b/);
      await pool.sleep(20_000);
      second.process.kill();
      fresh.copy(old);
      expectSameBytes(await (await pool.open('v', 'c')).device.read(0, old.length), old);
    }),
);

test("the controller takes a silent owner's volume only once its journal is at risk", () =>
  simulate({ sizes: [3, 3, 3], repair: { after: '10s' } }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    engine.process.kill();
    await pool.sleep(300_000);
    expect((await pool.status()).epoch).toBe(1);
    await pool.wipe((await pool.members('v'))[0]);
    await pool.until(async () => !(await pool.status()).owner);
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([1]);
  }));

test('a volume grows while it is served, and keeps its size across a restart with no API server', () =>
  simulate({ size: '1Mi' }, async (pool) => {
    const engine = await pool.open('v');
    expect(await outcome(commit(engine, 256, 1))).toBe('Invalid');
    await update(pool.store, ErasureVolume, 'v', (volume) => ({ ...volume, spec: { ...volume.spec, size: '2Mi' } }));
    await pool.until(() => engine.device.size === 2 << 20);
    await engine.device.write(1 << 20, pageOf(3));
    engine.process.kill();
    pool.store.down = true;
    expect((await bytesAt(await pool.open('v'), 257)).at(-1)).toBe(3);
  }));

test('a flush survives a power cut on every node at once', () =>
  simulate({}, async (pool) => {
    const nodes = pool.nodes.map(({ name }) => name);
    for (const round of range(3)) {
      const engine = await pool.open('v');
      await commit(engine, round, 1 + round);
      engine.process.kill();
      pool.cutPower('a', ...nodes);
      await pool.boot(...nodes);
    }
    expect(await bytesAt(await pool.open('v'), 3)).toEqual([1, 2, 3]);
  }));
