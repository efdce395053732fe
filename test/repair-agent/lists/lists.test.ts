// Live lists in format 2: what they cost, and how they reach and stay on the disks.
import { expect, test } from 'vitest';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { deleteObject } from '../../../src/objects/objects.js';
import { sampleNewestHead } from '../../../src/pool/lists/fetch.js';
import { publish, publishChanges } from '../../../src/pool/lists/publish.js';
import { NO_CHANGE } from '../../../src/protocol/list-changes.js';
import { isTombstone, versionOf } from '../../../src/protocol/live-list.js';
import { StripeSet } from '../../../src/protocol/stripe-set.js';
import { range } from '../../../src/system/collections.js';
import { idOf } from '../../support/pools.js';
import { bytesAt, commit, LEASE_MS, simulate } from '../../support/simulated-pool.js';

const [OWNER, RUN] = [idOf('owner'), idOf('run')];
const listsOf = (pool, node) => [...pool.running.get(node).maintenances.values()][0].shard.lists;
const allLists = (pool) => pool.nodes.map(({ name }) => listsOf(pool, name));
const agree = (pool) => new Set(allLists(pool).map(({ digest }) => digest)).size === 1;

/** Its stripes stay in flight, so that nobody looks for their blocks. */
const headAt = (count) => ({ owner: OWNER, version: versionOf(RUN, count), watermark: { run: RUN, seq: 0 } });
const everyOther = (count) => StripeSet.of(range(count).map((i) => ({ run: RUN, start: 2 * i, end: 2 * i + 1 })));
const dropping = (count) => ({
  ...NO_CHANGE,
  head: headAt(count),
  since: versionOf(RUN, count - 1),
  dropped: StripeSet.of([{ run: RUN, start: 2 * count, end: 2 * count + 1 }]),
});

/** The inventory is kept from stripes that were never written. */
function withoutInventories(pool) {
  for (const { maintenances } of pool.running.values())
    for (const { loops } of maintenances.values()) void loops[0].stop();
  pool.controller.kill();
}

test(
  'a list that is larger than a piece arrives whole, and a node that missed changes is sent those alone',
  () =>
    simulate({ sizes: [1, 1, 1] }, async (pool) => {
      withoutInventories(pool);
      const { agents } = pool.client;
      const cutOff = () => ['z0-n0', 'z1-n0', 'user'].forEach((host) => pool.routes.cut(host, 'z2-n0'));
      cutOff();
      expect(await publish(agents, { ...headAt(0), live: everyOther(1_100_000) })).toBe(true);
      pool.routes.mend();
      await pool.until(() => agree(pool));
      expect(listsOf(pool, 'z2-n0').get(OWNER).live.count()).toBe(1_100_000);

      cutOff();
      const logBytes = () => pool.files(/\/list-log$/).map(({ file }) => file.length);
      const before = logBytes();
      for (const count of range(40))
        expect(await publishChanges(agents, [dropping(1 + count)], true)).toEqual(['published']);
      let bodyBytes = 0;
      pool.onFrame = (_, __, ___, body) => void (bodyBytes += body.length);
      pool.routes.mend();
      await pool.until(() => agree(pool));
      expect(allLists(pool).map((lists) => lists.get(OWNER).live.count())).toEqual(Array(3).fill(1_099_960));
      expect(bodyBytes).toBeLessThan(4096);
      logBytes().forEach((bytes, index) => expect(bytes - before[index]).toBeLessThan(40 * 512));
    }),
  120_000,
);

test('a change that was acknowledged survives a power cut of every node, and the log stays short', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const names = pool.nodes.map(({ name }) => name);
    withoutInventories(pool);
    await publish(pool.client.agents, { ...headAt(0), live: everyOther(500) });
    for (const count of range(450)) await publishChanges(pool.client.agents, [dropping(1 + count)], false);
    pool.cutPower(...names);
    for (const { file } of pool.files(/\/list-log$/)) expect(file.length).toBeLessThan(80 << 10);
    for (const name of names) {
      await pool.boot(name);
      expect(listsOf(pool, name).get(OWNER).live.count()).toBe(50);
      pool.cutPower(name);
    }
  }));

test("the lists of a node's volumes share their messages", () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    pool.memoryBytes = 512 << 20;
    const process = pool.spawn('a');
    const engines = [];
    for (const name of range(12).map((index) => `w${index}`))
      engines.push(await pool.create(name, '1Mi').then(() => pool.open(name, 'a', {}, process)));
    await pool.sleep(5000);
    await Promise.all(engines.map((engine) => commit(engine, 0, 1).then(() => engine.checkpointer.checkpoint())));
    let pushes = 0;
    pool.onFrame = (from, _, { method }) => void (pushes += Number(from === process && method === 'lists.push'));
    await Promise.all(engines.map(({ publisher }) => publisher.publish()));
    expect(pushes).toBeGreaterThan(0);
    expect(pushes).toBeLessThanOrEqual(2 * 3);
  }));

test('deleted volumes and objects leave one range, and a node that was away meanwhile revives none', () =>
  simulate({ sizes: [2, 2, 2] }, async (pool) => {
    const make = async (name) => {
      await pool.create(name, '1Mi');
      const engine = await pool.open(name);
      await commit(engine, 0, 1);
      await engine.release();
      await pool.put(name, Buffer.alloc(10, 1));
    };
    const remove = (name) => deleteVolume(pool.user, name, LEASE_MS).then(() => deleteObject(pool.client, name));
    await make('w');
    const { id } = await pool.status('w');
    pool.cutPower('z2-n1');
    await remove('w');
    for (let left = 15; left > 0; left--) await make('w').then(() => remove('w'));
    await pool.boot('z2-n1');
    expect(isTombstone(listsOf(pool, 'z2-n1').get(id))).toBe(false);
    await pool.create('w', '1Mi');
    await pool.until(() => agree(pool) && pool.storedBytes() === 0);
    for (const lists of allLists(pool))
      expect([lists.all().length, lists.tombstones.rangesIn().length]).toEqual([0, 1]);
    expect(isTombstone(await sampleNewestHead(pool.client.agents, id))).toBe(true);
  }));

test('an owner sends its whole list when no disk has the version that its changes count from', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const names = pool.nodes.map(({ name }) => name);
    const engine = await pool.open('v');
    for (const page of range(4)) await commit(engine, page, 1 + page).then(() => engine.checkpointer.checkpoint());
    await pool.sleep(10_000);
    const { id } = await pool.status();
    const { live } = listsOf(pool, names[0]).get(id);
    pool.controller.kill();
    pool.cutPower(...names);
    for (const { file } of pool.files(/\/list-log$/)) file.data[30] ^= 1;
    await pool.boot(...names);
    expect(listsOf(pool, names[0]).get(id)).toBeUndefined();
    engine.parts.liveSet.revision++;
    await pool.until(() => agree(pool) && listsOf(pool, names[0]).get(id));
    expect(listsOf(pool, names[0]).get(id).live.toJSON()).toEqual(live.toJSON());
    expect(await bytesAt(engine, 4)).toEqual([1, 2, 3, 4]);
  }));

test('a start does not add to a log whose last sync failed', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const [node, { agents }] = ['z0-n0', pool.client];
    withoutInventories(pool);
    await publish(agents, { ...headAt(0), live: everyOther(500) });
    const [{ file }] = pool.files(/\/list-log$/);
    pool.disk(node).failing = /sync/;
    await publishChanges(agents, [dropping(1)], false);
    pool.agents.get(node).kill();
    pool.disk(node).mend();
    await pool.boot(node);
    await pool.sleep(10_000);
    await publishChanges(agents, [dropping(2)], false);
    expect(pool.files(/\/list-log$/)[0].file).not.toBe(file);
    pool.cutPower(...pool.agents.keys());
    await pool.boot(node);
    expect(listsOf(pool, node).get(OWNER).live.count()).toBe(498);
  }));
