import { cpSync, renameSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Controller } from '../../../src/controller/controller.js';
import { Node } from '../../../src/crds/core.js';
import { withoutFinalizer } from '../../../src/crds/kind.js';
import { ErasureNode } from '../../../src/crds/node.js';
import { ErasurePlacement } from '../../../src/crds/placement.js';
import { ErasurePool } from '../../../src/crds/pool.js';
import { deleteObject } from '../../../src/objects/objects.js';
import { putObject } from '../../../src/objects/put.js';
import { TestCluster, TIMING } from '../../support/cluster.js';
import { sourceOf } from '../../support/pools.js';
import { blockPaths, eventually, expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';
import { simulate } from '../../support/simulated-pool.js';

const content = seeded('controller').bytes(2 << 20);

async function filled(sizes, rest) {
  const cluster = await TestCluster.start(sizes, { zones: 3 }, rest);
  await cluster.put('file', content);
  return cluster;
}

const events = (cluster) =>
  cluster.writes.filter(({ kind }) => kind === 'Event').map(({ resource }) => resource.reason);

test('a pool that is short of nodes says so, and becomes Ready when they arrive', async () => {
  const cluster = await TestCluster.start([4, 4, 3], { zones: 3 }, {}, false);
  await eventually(() => cluster.condition('Ready')).toMatchObject({
    status: 'False',
    reason: 'NotEnoughNodes',
    message: expect.stringMatching(/z2 has 3 and is short by 1/),
  });
  await cluster.add('z2-n3', 'z2');
  await cluster.open();
  await cluster.edit({ blockSize: '128Ki' });
  await eventually(() => cluster.condition('Ready')).toMatchObject({ status: 'True', observedGeneration: 2 });
  expect(await cluster.status()).toMatchObject({
    groups: [{ zones: ['z0'] }, { zones: ['z1'] }, { zones: ['z2'] }],
    survives: { nodes: 4, zones: 1 },
  });
  expect(events(cluster)).toEqual(expect.arrayContaining(['NotEnoughNodes', 'Ready']));
});

test('a pool at rest writes nothing but Leases', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    await pool.put('file', content);
    await pool.sleep(60_000);
    const written = new Set();
    pool.store.onCall = (_, verb, { kind }) => void (/^(get|list)$/.test(verb) || written.add(kind));
    await pool.sleep(120_000);
    expect([...written]).toEqual(['Lease']);
  }));

test('an agent that has no Node is not forgotten between writing its ErasureNode and its Lease', () =>
  simulate({}, async (pool) => {
    const removed = [];
    pool.store.onCall = ({ host }, verb, { kind }) => {
      if (verb === 'remove') removed.push(kind);
      if (host !== 'new' || verb !== 'create' || kind !== 'Lease') return;
      pool.agents.get('new').freeze();
      pool.after(1500, () => pool.agents.get('new').thaw());
    };
    await pool.boot('new');
    await pool.sleep(5000);
    expect(removed).toEqual([]);
  }));

test('a node that comes back with an empty disk is rebuilt at once', async () => {
  const cluster = await filled([5, 4, 4], { repair: { after: '1h' } });
  const held = blockPaths(cluster.disk('z0-n0')).length;
  await cluster.wipe('z0-n0');
  await cluster.healed();
  expect(blockPaths(cluster.disk('z0-n0'))).toHaveLength(held);
});

test('a disk that turns up under a new node name is adopted, and the old node is forgotten', async () => {
  const cluster = await filled([4, 4, 4]);
  await cluster.halt('z0-n0');
  await cluster.store.remove(Node, await cluster.store.get(Node, 'z0-n0'));
  renameSync(cluster.disk('z0-n0'), cluster.disk('renamed'));
  await cluster.add('renamed', 'z0');
  expect((await cluster.healed()).repair.rebuiltBytes).toBe(0);
  expect(cluster.holders()).toContain('renamed');
  expect(events(cluster)).toContain('DiskAdopted');
  await eventually(() => cluster.store.get(ErasureNode, 'z0-n0')).toBeUndefined();
});

test('a copy of a disk is refused, even while the original reboots, and is left as it is', async () => {
  const cluster = await filled([4, 4, 4]);
  cpSync(cluster.disk('z0-n0'), cluster.disk('a-clone'), { recursive: true });
  await cluster.add('a-clone', 'z0');
  await eventually(() => cluster.condition('NodesValid')).toMatchObject({
    reason: 'DuplicateDiskId',
    message: expect.stringMatching(/is on z0-n0, so its copy on a-clone/),
  });
  await setTimeout(2 * TIMING.settleMs);
  await cluster.halt('z0-n0');
  await eventually(async () => (await cluster.status()).down).toMatchObject([{ node: 'z0-n0' }]);
  await setTimeout(2 * TIMING.settleMs);
  expect(cluster.placement.epoch).toBe(1);
  expect(blockPaths(cluster.disk('a-clone'))).toHaveLength(blockPaths(cluster.disk('z0-n0')).length);
});

test('a missing or changed zone label is reported, and never makes the placement unsafe', async () => {
  const cluster = await filled([4, 4, 4]);
  await cluster.label('z0-n0', undefined);
  await eventually(() => cluster.condition('NodesValid')).toMatchObject({
    reason: 'ZoneLabelMissing',
    message: expect.stringMatching(/z0-n0/),
  });
  await cluster.label('z0-n0', 'z1');
  await eventually(() => cluster.reason('Placed')).toBe('NoSpareNode');
  expect(await cluster.condition('NodesValid')).toMatchObject({
    reason: 'ZoneLabelChanged',
    message: expect.stringMatching(/z0-n0 from z0 to z1/),
  });
  expect([(await cluster.status()).survives.zones, cluster.placement.epoch]).toEqual([0, 1]);

  await cluster.add('z0-n4', 'z0');
  // It gives up the slots of z0, and takes a share of those of z1.
  await eventually(() => blockPaths(cluster.disk('z0-n0')).filter((path) => /\.[0-3]$/.test(path))).toEqual([]);
  await cluster.healed();
  await eventually(async () => [await cluster.reason('NodesValid'), (await cluster.status()).survives.zones]).toEqual([
    'NodesValid',
    1,
  ]);
  await cluster.halt('z0-n0', ...cluster.zone('z1'));
  expectSameBytes(await cluster.get('file'), content);
});

test('the slots of a zone that is down wait, and move together once there is a spare zone', async () => {
  const cluster = await filled([4, 5, 5], { repair: { after: '2s' } });
  await cluster.halt(...cluster.zone('z0'));
  await eventually(() => cluster.reason('Placed')).toBe('NoSpareNode');
  expect(await cluster.status()).toMatchObject({ epoch: 1, health: 'Degraded', survives: { zones: 0 } });
  expect(await cluster.reason('Ready')).toBe('Ready');
  for (const node of [0, 1, 2, 3]) await cluster.add(`z3-n${node}`, 'z3');
  expect((await cluster.healed()).placement.spec.zones).toEqual(['z3', 'z1', 'z2']);
  await cluster.halt(...cluster.zone('z1'));
  expectSameBytes(await cluster.get('file'), content);
});

test('a placement that was deleted by force comes back from the agents', async () => {
  const cluster = await filled([4, 4, 4]);
  await cluster.controller.stop();
  const placement = await cluster.store.get(ErasurePlacement, 'main');
  await cluster.store.remove(
    ErasurePlacement,
    await cluster.store.replace(ErasurePlacement, withoutFinalizer(placement)),
  );
  cluster.controller = new Controller(cluster, TIMING);
  await eventually(async () => (await cluster.store.get(ErasurePlacement, 'main'))?.spec).toEqual(placement.spec);
});

test('a deleted pool stays, readable, until it is empty', async () => {
  const cluster = await filled([4, 4, 4]);
  await eventually(async () =>
    cluster.store.remove(ErasurePool, await cluster.store.get(ErasurePool, 'main')),
  ).toBeUndefined();
  await eventually(() => cluster.condition('Ready')).toMatchObject({
    reason: 'InUse',
    message: expect.stringMatching(/object file/),
  });
  expectSameBytes(await cluster.get('file'), content);
  await expect(cluster.put('more', content)).rejects.toThrow(/being deleted/);
  await deleteObject(cluster.client, 'file');
  await eventually(async () => [
    await cluster.store.list(ErasurePool),
    await cluster.store.list(ErasurePlacement),
    blockPaths(cluster.root),
  ]).toEqual([[], [], []]);
});

test('moving to other nodes in the middle of a put loses nothing, and never looks like a loss', async () => {
  const cluster = await TestCluster.start([1, 1, 1], { zones: 3 }, { maxBlocksPerNode: 4 });
  await cluster.put('old', content);
  const source = sourceOf(content);
  let reads = 0;
  await putObject(cluster.client, 'file', async (into) => {
    if (++reads === 4) {
      for (const zone of ['y0', 'y1', 'y2']) await cluster.add(`${zone}-n0`, zone);
      await cluster.edit({ zones: ['y0', 'y1', 'y2'] });
      await eventually(() => cluster.placement.spec.nodes.map(({ zone }) => zone)).toEqual(['y0', 'y1', 'y2']);
      await cluster.halt('z0-n0', 'z1-n0', 'z2-n0');
    }
    return source(into);
  });
  expectSameBytes(await cluster.get('file'), content);
  expect(events(cluster)).not.toContain('Unavailable');
});

test('an unsafe placement is refused by the controller and the agents, which go on serving', async () => {
  const cluster = await filled([4, 4, 4]);
  const { metadata, spec } = await cluster.store.get(ErasurePlacement, 'main');
  const sets = spec.sets.map((set) => set.map(() => set[0]));
  await cluster.store.replace(ErasurePlacement, { metadata, spec: { ...spec, epoch: 2, sets } });
  await eventually(() => cluster.reason('Placed')).toBe('ZoneLossUnrecoverable');
  await cluster.wipe('z0-n0');
  expectSameBytes(await cluster.get('file'), content);
  expect(cluster.placement.epoch).toBe(1);
});
