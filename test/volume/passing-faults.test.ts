// Faults that pass are waited out, and leave the volume as it was.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../src/admin/snapshots.js';
import { update } from '../../src/crds/store.js';
import { ErasureSnapshot, ErasureVolume } from '../../src/crds/volume.js';
import { decodeParcel } from '../../src/protocol/list-changes.js';
import { range } from '../../src/system/collections.js';
import { bytesAt, commit, simulate } from '../support/simulated-pool.js';

function failReads(pool, nodes, forMs) {
  for (const node of nodes) pool.disk(node).failing = /^read$/;
  pool.after(forMs, () => nodes.forEach((node) => (pool.disk(node).failing = undefined)));
}

test('read errors in two zones are waited out', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await pool.sleep(40_000);
    failReads(pool, [...pool.zone('z0'), ...pool.zone('z1')], 45_000);
    expect(await bytesAt(engine, 1)).toEqual([1]);
  }));

test('read errors while a volume is opened do not condemn the copies of its journal', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    engine.process.kill();
    failReads(pool, ['z0-n0', 'z1-n0'], 5000);
    expect(await bytesAt(await pool.open('v'), 1)).toEqual([1]);
  }));

test('a snapshot that cannot be read does not keep its volume from opening, and is whole when it can be again', () =>
  simulate({}, async (pool) => {
    let engine = await pool.open('v');
    await commit(engine, 0, 1);
    await createSnapshot(pool.user, 's', 'v');
    await commit(engine, 0, 2);
    await engine.release();
    const { run, seq } = (await pool.store.get(ErasureSnapshot, 's')).status.checkpoint;
    const manifest = new RegExp(`/${run}-0/${seq}\\.\\d+$`);
    const blocks = pool.blocks().filter(({ path }) => manifest.test(path));
    expect(blocks).toHaveLength(12);
    const toggle = () => pool.blocks().forEach(({ path, file }) => manifest.test(path) && (file.data[4100] ^= 1));
    toggle();

    engine = await pool.open('v');
    expect(await bytesAt(engine, 1)).toEqual([2]);
    for (const round of range(3)) await commit(engine, 0, 3 + round).then(() => engine.checkpointer.checkpoint());
    await engine.release();
    await pool.sleep(20_000);

    toggle();
    for (const { node } of blocks) pool.agents.get(node).kill();
    await pool.boot(...pool.nodes.map(({ name }) => name));
    await pool.create('clone', '4Mi', 's');
    expect(await bytesAt(await pool.open('clone'), 1)).toEqual([1]);
  }));

test('a live list never leaves out a journal member that is about to be made', () =>
  simulate({ sizes: [3, 3, 3] }, async (pool) => {
    const engine = await pool.open('v');
    const { journal } = engine.parts;
    const [stamped, dropped] = [new Set(), []];
    // Each member's id is a stamp, and a list with a later stamp drops any that it does not name.
    const replicaOf = journal.replicaOf.bind(journal);
    journal.replicaOf = (member, isNew) => (stamped.add(member.id), replicaOf(member, isNew));
    pool.onFrame = (_, __, { method, fault }, body) => {
      if (fault?.code === 'Deleted') dropped.push(fault);
      for (const { head } of method === 'lists.push' ? decodeParcel(body).changes : [])
        for (const id of stamped) if (id < head.version && !head.journal.includes(id)) dropped.push(id);
    };
    // The API server answers slowly, and lists go on being published.
    const { get } = pool.store;
    pool.store.get = (...args) => pool.sleep(1500).then(() => get.apply(pool.store, args));
    const [lost] = await pool.members('v');
    pool.cutPower(lost);
    for (let page = 0; journal.replicas.some(({ member }) => journal.caller.nodeOf(member) === lost); page++) {
      expect(page).toBeLessThan(200);
      await commit(engine, page, 1).then(() => engine.checkpointer.checkpoint());
      await pool.sleep(300);
    }
    expect([stamped.size, dropped]).toEqual([1, []]);
  }));

test("a volume that has grown stays grown across a restart, even if the engine's own disk was failing", () =>
  simulate({ size: '1Mi' }, async (pool) => {
    const engine = await pool.open('v');
    await pool.sleep(5000);
    pool.disk('a').failing = /write/;
    await update(pool.store, ErasureVolume, 'v', (volume) => ({ ...volume, spec: { ...volume.spec, size: '2Mi' } }));
    while (engine.device.size < 2 << 20) await pool.sleep(1);
    await commit(engine, 300, 3);
    engine.process.kill();
    pool.disk('a').mend();
    pool.store.down = true;
    expect((await bytesAt(await pool.open('v'), 301)).at(-1)).toBe(3);
  }));

test('blocks that gave read errors in two zones count again once they can be read', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 1);
    await pool.sleep(40_000);
    failReads(pool, [...pool.zone('z0'), ...pool.zone('z1')], 5000);
    await bytesAt(engine, 1);
    await pool.until(async () => (await pool.inspect()).health === 'Healthy', 60_000);
  }));

test("no disk is made where one is not mounted, while the agent's own state gives read errors", () =>
  simulate({}, async (pool) => {
    await pool.sleep(15_000);
    pool.cutPower('z0-n0');
    pool.disk('z0-n0').unmount();
    failReads(pool, ['z0-n0'], 25_000);
    await pool.boot('z0-n0');
    await pool.sleep(60_000);
    expect([...pool.disk('z0-n0').find('/disk').entries.keys()]).toEqual([]);
    pool.disk('z0-n0').mount();
    await pool.healed();
  }));
