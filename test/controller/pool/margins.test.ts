// Whatever status says may be lost can be lost, with no flushed write gone.
import { expect, test } from 'vitest';
import { ErasurePool } from '../../../src/crds/pool.js';
import { range } from '../../../src/system/collections.js';
import { Fault } from '../../../src/system/fault.js';
import { expectSameBytes } from '../../support/scratch.js';
import { Kubelets } from '../../support/simulated-kubelets.js';
import { bytesAt, commit, simulate } from '../../support/simulated-pool.js';
import { API_HOST } from '../../support/simulated-store.js';

const NONE = { nodes: 0, zones: 0 };

async function orphan(pool) {
  const engine = await pool.open('v');
  await commit(engine, 0, 7);
  engine.process.kill();
}

function removeCopy(pool, node) {
  const { path } = pool.files(/\/copy$/).find((file) => file.node === node);
  pool
    .disk(node)
    .find(path.replace(/\/copy$/, ''))
    .change(['copy']);
}

test("after a dead owner's journal loses a copy, a second node can go as soon as status says so", () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    await orphan(pool);
    await pool.wipe('z0-n0');
    const startMs = pool.nowMs;
    await pool.until(async () => (await pool.inspect()).survives.nodes > 0);
    expect(pool.nowMs - startMs).toBeLessThan(30_000);
    await pool.wipe('z1-n0');
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));

test.each([
  ['wiped', (pool) => pool.wipe('z0-n0')],
  ['without its copy', (pool) => removeCopy(pool, 'z0-n0')],
  [
    'restarted with a damaged copy',
    async (pool) => {
      pool.cutPower('z0-n0');
      pool.files(/\/copy$/).find(({ node }) => node === 'z0-n0').file.data[20] ^= 1;
      await pool.boot('z0-n0');
    },
  ],
])('a member that is %s counts in health and in the losses left', (_, harm) =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    await orphan(pool);
    await harm(pool);
    await pool.sleep(4000);
    expect(await pool.inspect()).toMatchObject({ health: 'Degraded', survives: NONE, missingJournalCopies: 1 });
    await pool.until(async () => (await pool.inspect()).health === 'Healthy', 60_000);
    expect((await pool.status()).journal).toBeUndefined();
  }),
);

test('an open volume limits the losses to what its journal survives, whether its owner lives or not', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const engine = await pool.open('v');
    await pool.sleep(3000);
    expect((await pool.poolStatus()).survives).toEqual({ nodes: 2, zones: 1 });
    engine.process.kill();
    const members = await pool.members('v');
    pool.cutPower(...members.slice(0, 2));
    await pool.until(async () => (await pool.poolStatus()).health === 'Degraded');
    expect(await pool.poolStatus()).toMatchObject({ survives: NONE, affected: [{ name: 'v', health: 'Degraded' }] });
    expect(await pool.condition('Degraded')).toMatchObject({ reason: 'JournalCopiesMissing' });
    pool.cutPower(members[2]);
    expect((await pool.inspect()).health).toBe('Unavailable');
  }));

test('a drain waits while a journal lacks a copy on a disk that is in order', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const kubelets = await Kubelets.install(pool);
    await orphan(pool);
    removeCopy(pool, 'z0-n0');
    await kubelets.drain('z1-n0');
    await pool.wipe('z1-n0');
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));

test('an owner that only the API server cannot hear keeps its volume when a copy is lost', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    pool.routes.cut('a', API_HOST);
    // Its calls hang before they fail.
    const { get } = engine.parts.client.store;
    engine.parts.client.store.get = (...args) => pool.sleep(10_000).then(() => get(...args));
    removeCopy(pool, (await pool.members('v'))[0]);
    for (const page of range(3)) await pool.sleep(30_000).then(() => commit(engine, page, 1));
    expect((await pool.status()).epoch).toBe(1);
  }));

test('flushed stripes that a zone missed, and that no list has, keep the pool from looking whole', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const { device, process } = await pool.open('v');
    await pool.sleep(1000);
    pool.onFrame = (from, _, { method }) => (from === process && method === 'lists.push' ? 'drop' : undefined);
    pool.cutPower('z0-n0');
    const content = pool.random.bytes(1 << 20);
    await device.write(0, content);
    await pool.sleep(1500);
    await device.flush();
    process.kill();
    await pool.boot('z0-n0');
    await pool.sleep(500);
    expect(await pool.inspect()).toMatchObject({ health: 'Degraded', survives: NONE });
    // Nor do they vanish when another zone is not heard on them.
    pool.onFrame = (_, address, { method }) => (method === 'holds' && address.startsWith('z1') ? 'drop' : undefined);
    expect(await pool.inspect()).toMatchObject({ health: 'Degraded', survives: NONE });
    pool.onFrame = () => undefined;
    await pool.until(async () => (await pool.inspect()).survives.zones > 0);
    await pool.wipe('z1-n0');
    expectSameBytes(await (await pool.open('v', 'b')).device.read(0, content.length), content);
  }));

test('a restart too quick for the Lease to lapse ends Healthy at once, if the node has missed blocks', () =>
  simulate({ repair: { after: '1h', bandwidthPerNode: '64Ki' } }, async (pool) => {
    // It begins just after a survey, so that the next regular one is far off.
    let surveys = 0;
    pool.onFrame = (_, __, { method }) => void (method === 'survey' && surveys++);
    await pool.until(() => surveys > 0);
    await pool.sleep(500);
    pool.cutPower(...pool.zone('z0'));
    await pool.put('file', pool.random.bytes(2 << 20));
    await pool.boot(...pool.zone('z0'));
    await pool.sleep(4000);
    expect((await pool.store.get(ErasurePool, 'main')).status.health).toBe('Degraded');
  }));

test('blocks that have yet to move count against the node that they are on', () =>
  simulate({ sizes: [2, 2, 2], repair: { after: '1h', bandwidthPerNode: '16Ki' } }, async (pool) => {
    await pool.put('file', pool.random.bytes(4 << 20));
    for (const zone of ['z0', 'z1', 'z2']) for (const n of [2, 3]) await pool.add(`${zone}-n${n}`, zone);
    const isSpread = ({ placement }) => placement.sets.every((disks) => new Set(disks).size === 12);
    await pool.until(async () => isSpread(await pool.inspect()));
    expect((await pool.inspect()).survives.nodes).toBe(2);
    await pool.until(async () => (await pool.inspect()).survives.nodes === 4);
  }));

test('a node that learns of a list just after it has answered a survey is asked again', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const engine = await pool.open('v');
    pool.cutPower('z0-n0');
    await commit(engine, 0, 1);
    await engine.release();
    pool.controller.kill();
    for (const other of ['z1-n0', 'z2-n0']) pool.routes.cut('z0-n0', other);
    await pool.boot('z0-n0');
    await pool.sleep(500);
    const shardOf = (node) => [...pool.running.get(node).maintenances.values()][0].shard;
    pool.onFrame = (from, _, { method }) => {
      if (from === pool.user && method === 'gossip')
        for (const list of shardOf('z1-n0').lists.all()) shardOf('z0-n0').lists.add(list);
    };
    expect(await pool.inspect()).toMatchObject({ health: 'Degraded', survives: NONE });
  }));

test("a dead owner's journal is checkpointed when one of its copies keeps giving read errors", () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    await orphan(pool);
    pool.cutPower('z0-n0');
    pool.files(/\/copy$/).find(({ node }) => node === 'z0-n0').file.data.copy = () => {
      throw new Fault('Failed', 'EIO: i/o error, read');
    };
    await pool.boot('z0-n0');
    await pool.until(async () => !(await pool.status()).journal, 90_000);
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));
