// Recovery from the disks alone, after a simulated pool's resources are lost.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../src/admin/snapshots.js';
import { deleteVolume } from '../../src/admin/volumes.js';
import { PersistentVolume } from '../../src/crds/core.js';
import { ErasureObject } from '../../src/crds/object.js';
import { ErasurePlacement } from '../../src/crds/placement.js';
import { ErasurePool } from '../../src/crds/pool.js';
import { ErasureSnapshot, ErasureVolume } from '../../src/crds/volume.js';
import { deleteObject, listObjects } from '../../src/objects/objects.js';
import { recoverPools } from '../../src/recovery/recover.js';
import { range } from '../../src/system/collections.js';
import { isVisible } from '../../src/volume/provision.js';
import { deleteSnapshot, growVolume } from '../../src/volume/requests.js';
import { expectSameBytes } from '../support/scratch.js';
import { bytesAt, commit, LEASE_MS, simulate } from '../support/simulated-pool.js';

async function recover(pool, options) {
  const [recovered] = await recoverPools(pool.user, options);
  await pool.connect();
  return recovered;
}

async function contentOf(pool, name, pages = 3) {
  const engine = await pool.open(name, 'reader');
  return bytesAt(engine, pages).finally(() => engine.release());
}

const namesOf = async (pool, kind, keep = () => true) =>
  (await pool.store.list(kind))
    .filter(keep)
    .map(({ metadata }) => metadata.name)
    .sort();

/** Fills the pool with every kind of content, ending with a flush that only the journal has. */
async function furnish(pool) {
  const engine = await pool.open('v');
  await commit(engine, 0, 1);
  for (const name of ['monday', 'dropped']) await createSnapshot(pool.user, name, 'v');
  await pool.create('unopened', '4Mi', 'dropped');
  await deleteSnapshot(pool.user, 'dropped');
  for (const name of ['parent', 'gone', 'empty']) await pool.create(name, '1Mi');
  for (const name of ['parent', 'gone'])
    await pool.open(name).then((other) => commit(other, 0, 5).then(() => other.release()));
  await createSnapshot(pool.user, 'orphan', 'parent');
  await pool.create('child', '2Mi', 'orphan');
  await pool.open('child').then((child) => commit(child, 1, 6).then(() => child.release()));
  for (const name of ['parent', 'gone']) await deleteVolume(pool.user, name, LEASE_MS);
  for (const name of ['a/b é', 'deleted']) await pool.put(name, Buffer.from('old'));
  await pool.sleep(10_000);
  const file = pool.random.bytes(500_000);
  await pool.put('a/b é', file);
  await deleteObject(pool.client, 'deleted');
  await commit(engine, 1, 2);
  await createSnapshot(pool.user, 'tuesday', 'v');
  await commit(engine, 2, 3);
  return file;
}

async function expectFurnished(pool, file) {
  // The controller has had time to free what it takes for garbage.
  await pool.sleep(30_000);
  expect(await namesOf(pool, ErasureVolume, isVisible)).toEqual(['child', 'empty', 'unopened', 'v']);
  expect(await namesOf(pool, ErasureSnapshot)).toEqual(['monday', 'orphan', 'tuesday']);
  for (const snapshot of ['monday', 'orphan', 'tuesday']) await pool.create(`of-${snapshot}`, '4Mi', snapshot);
  const contents = {};
  for (const name of await namesOf(pool, ErasureVolume, isVisible))
    contents[name] = (await contentOf(pool, name)).join('');
  expect(contents).toEqual({
    v: '123',
    unopened: '100',
    empty: '000',
    child: '560',
    'of-monday': '100',
    'of-tuesday': '120',
    'of-orphan': '500',
  });
  expect((await listObjects(pool.store, 'main')).map(({ spec }) => spec.name)).toEqual(['a/b é']);
  expectSameBytes(await pool.get('a/b é'), file);
}

test('everything comes back from the disks, with the last flush, and what was deleted does not', () =>
  simulate({}, async (pool) => {
    const file = await furnish(pool);
    const { spec, status } = await pool.store.get(ErasurePool, 'main');
    await pool.loseKubernetes();
    await recover(pool);
    expect(await pool.store.get(ErasurePool, 'main')).toMatchObject({ spec, status: { id: status.id } });
    await expectFurnished(pool, file);
    expect(await recoverPools(pool.user)).toEqual([]);

    await pool.put('a/b é', Buffer.from('new'));
    await deleteObject(pool.client, 'a/b é');
    for (const name of await namesOf(pool, ErasureSnapshot)) await deleteSnapshot(pool.user, name);
    for (const name of await namesOf(pool, ErasureVolume, isVisible)) await deleteVolume(pool.user, name, LEASE_MS);
    await pool.until(() => pool.storedBytes() === 0);
  }));

test.each(['z0', 'z1', 'z2'])("it works without %s, on nodes that have new names or each other's", (zone) =>
  simulate({}, async (pool) => {
    const file = await furnish(pool);
    const left = pool.nodes.filter((node) => node.zone !== zone);
    const names = [`${zone}-n0`, left[0].name, 'new-1', 'new-2'];
    pool.disks = new Map(left.map(({ name }, index) => [names[index], pool.disk(name)]));
    await pool.loseKubernetes(left.map((node, index) => ({ ...node, name: names[index] })));
    expect((await recover(pool)).missingNodes).toHaveLength(2);
    await expectFurnished(pool, file);
  }),
);

test('a recovery that is killed at any of its writes is finished by the next', () =>
  simulate({}, async (pool) => {
    const file = await furnish(pool);
    await pool.loseKubernetes();
    // The first few attempts are killed after a delay, while they are still working on the journal.
    for (let attempt = -6; !(await pool.store.get(ErasurePool, 'main')); attempt++) {
      const process = pool.spawn('admin');
      let left = attempt;
      const killed = new Promise((resolve) => {
        const kill = () => (process.kill(), resolve());
        if (attempt < 0) pool.after(15 * (7 + attempt), kill);
        pool.store.onCall = (caller, verb) =>
          caller === process && /create|replace/.test(verb) && left-- === 0 && kill();
      });
      await Promise.race([killed, recoverPools(process)]);
      await pool.sleep(2500);
    }
    await pool.connect();
    await expectFurnished(pool, file);
  }));

test('a pool and a volume that were applied again wait for it, and are taken over', () =>
  simulate({}, async (pool) => {
    await commit(await pool.open('v'), 0, 4);
    await pool.sleep(1000);
    const { spec } = await pool.store.get(ErasurePool, 'main');
    await pool.loseKubernetes();
    await pool.store.create(ErasurePool, { metadata: { name: 'main' }, spec });
    await pool.create('v', '8Mi');
    await pool.sleep(30_000);
    expect(await pool.condition('Ready')).toMatchObject({
      reason: 'RecoveryNeeded',
      message: expect.stringMatching(/unilrc recover/),
    });
    expect((await recover(pool)).volumes).toMatchObject([{ name: 'v' }]);
    expect(await contentOf(pool, 'v', 1)).toEqual([4]);
  }));

test('a write beyond the old size, flushed just after the volume grew, is there', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await pool.sleep(10_000);
    pool.onFrame = (_, __, { method }) => (/publish|Catalog/.test(method) ? 'drop' : undefined);
    await growVolume(pool.user, 'v', 8 << 20);
    await pool.until(() => engine.device.size === 8 << 20);
    await pool.until(() => commit(engine, 1500, 8).then(() => true));
    await pool.loseKubernetes();
    pool.onFrame = () => undefined;
    await recover(pool);
    expect((await contentOf(pool, 'v', 1501)).at(-1)).toBe(8);
  }));

test('an engine that outlived Kubernetes is shut out, and all that it flushed is there', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    pool.processes = pool.processes.filter((process) => process !== engine.process);
    await pool.loseKubernetes();
    let pages = 0;
    const writing = (async () => {
      for (; ; await pool.sleep(5)) await commit(engine, pages, 7).then(() => pages++);
    })().catch((error) => error);
    await pool.sleep(1000);
    await recover(pool);
    expect((await writing).code).toBe('Fenced');
    expect(await contentOf(pool, 'v', pages)).toEqual(range(pages).fill(7));
    expect(pages).toBeGreaterThan(10);
  }));

test('with too few disks it refuses and makes nothing; --salvage then saves the checkpoint, and says so', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await engine.checkpointer.checkpoint();
    await pool.sleep(10_000);
    const lost = (await pool.members('v')).slice(0, 3);
    await pool.loseKubernetes(pool.nodes.filter(({ name }) => !lost.includes(name)));
    await expect(recoverPools(pool.user)).rejects.toThrow(
      new RegExp(`without the disks of ${lost.sort().join(', ')}.*--salvage`),
    );
    expect([await namesOf(pool, ErasurePool), await namesOf(pool, ErasureVolume)]).toEqual([[], []]);
    expect((await recover(pool, { salvage: true })).volumes[0].warning).toMatch(/only 2 of the 5 members/);
    expect(await contentOf(pool, 'v', 1)).toEqual([1]);
  }));

test('it refuses when most of a journal is damaged, although every disk is there', () =>
  simulate({}, async (pool) => {
    await commit(await pool.open('v'), 0, 1);
    await pool.sleep(3000);
    await pool.loseKubernetes();
    for (const { file } of pool.files(/\/copy$/).slice(0, 3)) file.data[20] ^= 1;
    await expect(recoverPools(pool.user)).rejects.toThrow(/volume v cannot be recovered whole: only 2 of the 5/);
  }));

test('without any catalog, the live lists still name the volumes, snapshots and files', () =>
  simulate({}, async (pool) => {
    await furnish(pool);
    for (const { file } of pool.files(/\/catalog$/)) file.data[40] ^= 1;
    await pool.loseKubernetes();
    const { volumes, snapshots, objects } = await recover(pool);
    expect([volumes.map(({ name }) => name).sort(), objects]).toEqual([['child', 'unopened', 'v'], ['a/b é']]);
    expect(snapshots).toEqual(expect.arrayContaining(['monday', 'orphan', 'tuesday']));
    expect([await contentOf(pool, 'v'), await contentOf(pool, 'child')]).toEqual([
      [1, 2, 3],
      [5, 6, 0],
    ]);
  }));

/** Breaks the link under the nth call of a method from the user. */
function failCall(pool, method, nth, address) {
  pool.onFrame = ({ host }, to, header) =>
    host === 'user' && header.method === method && (address ?? to) === to && --nth === 0 ? 'drop' : undefined;
}

test('a call for the live lists that fails never makes a volume come back empty', () =>
  simulate({}, async (pool) => {
    await pool.open('v').then((engine) => commit(engine, 0, 9).then(() => engine.release()));
    await pool.sleep(5000);
    await pool.loseKubernetes();
    pool.onFrame = ({ host }, _, { method }) => (host === 'user' && method === 'lists.pull' ? 'drop' : undefined);
    await expect(recoverPools(pool.user, { salvage: true })).rejects.toThrow(/stopped answering/);
    pool.onFrame = () => undefined;
    await recover(pool);
    expect(await contentOf(pool, 'v', 1)).toEqual([9]);
  }));

test('the only member left with the last flush is waited for, if its link breaks during the replay', () =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await pool.sleep(3000);
    await commit(engine, 0, 9);
    const endOf = ({ file }) => file.data.findLastIndex(Boolean);
    const copies = pool.files(/\/copy$/).sort((a, b) => endOf(b) - endOf(a));
    expect(endOf(copies[2])).toBeGreaterThan(endOf(copies[3]));
    await pool.loseKubernetes(pool.nodes.filter(({ name }) => name !== copies[0].node && name !== copies[1].node));
    failCall(pool, 'journal.fence', 2, `${copies[2].node}:1`);
    await recover(pool);
    expect(await contentOf(pool, 'v', 1)).toEqual([9]);
  }));

test('after a restore from an old backup, a stale volume is refused, and recover renews it and makes what is missing', () =>
  simulate({}, async (pool) => {
    await pool.open('v').then((engine) => commit(engine, 0, 1).then(() => engine.release()));
    await pool.put('file', Buffer.from('old'));
    await pool.create('same', '1Mi');
    const kinds = [ErasurePool, ErasurePlacement, ErasureVolume, ErasureObject];
    const backup = await Promise.all(kinds.map((kind) => pool.store.list(kind)));
    await pool.create('unopened', '1Mi');
    const spec = { csi: { driver: 'csi.unilrc.dev', volumeHandle: 'unopened' } };
    await pool.store.create(PersistentVolume, { metadata: { name: 'pv' }, spec });
    await pool.put('file', Buffer.from('new'));
    await commit(await pool.open('v'), 0, 2);
    await pool.sleep(5000);

    await pool.loseKubernetes();
    kinds.forEach((kind, index) => backup[index].forEach((resource) => pool.store.restore(kind, resource)));
    for (const { name } of pool.nodes) {
      pool.cutPower(name);
      await pool.boot(name);
    }
    pool.lead();
    await pool.sleep(30_000);
    for (let attempt = 0; attempt < 3; attempt++)
      await expect(pool.open('v', 'b')).rejects.toThrow(/older than its data/);
    expect(await recover(pool)).toMatchObject({
      volumes: [{ name: 'v' }, { name: 'unopened' }],
      objects: ['file'],
      persistentVolumes: ['pv'],
    });
    expect([await contentOf(pool, 'v', 1), String(await pool.get('file'))]).toEqual([[2], 'new']);
    expect(await recoverPools(pool.user)).toEqual([]);
  }));
