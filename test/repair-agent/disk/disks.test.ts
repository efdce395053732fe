// Disks that are read-only, missing, full or failing. A bug in an agent fails a simulated run, so each test also shows
// that the agent survives.
import { expect, test } from 'vitest';
import { reportOn } from '../../../src/admin/pool-report.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, simulate } from '../../support/simulated-pool.js';

const stateOf = async (pool, node) =>
  (await reportOn(pool.store, 'main', pool.client)).nodes.find(({ name }) => name === node).state;

test.each([
  ['read-only', 'Unwritable', (disk) => (disk.failing = /write|rename|remove|makeDirectory/)],
  ['missing', 'DiskMissing', (disk) => (disk.failing = /./)],
  ['full', 'Full', (disk) => (disk.capacityBytes = disk.usedBytes)],
])('a disk that is %s degrades its slots only, and is filled in once it works', (_, state, spoil) =>
  simulate({ sizes: [5, 5, 5] }, async (pool) => {
    const [old, young] = [pool.random.bytes(2 << 20), pool.random.bytes(2 << 20)];
    await pool.put('old', old);
    const engine = await pool.open('v');
    // A disk that had a terabyte free is believed to have room for a second.
    await pool.sleep(1000);
    spoil(pool.disk('z0-n0'));
    await pool.put('young', young);
    await commit(engine, 0, 7);
    await engine.checkpointer.checkpoint();
    await pool.until(async () => (await stateOf(pool, 'z0-n0')) === state);
    expect(await pool.inspect()).toMatchObject({ health: 'Degraded', writable: true });
    expectSameBytes(await pool.get('old'), old);
    expectSameBytes(await pool.get('young'), young);
    expect(await bytesAt(engine, 1)).toEqual([7]);

    Object.assign(pool.disk('z0-n0'), { failing: undefined, capacityBytes: 2 ** 40 });
    await pool.healed();
    await pool.until(async () => (await stateOf(pool, 'z0-n0')) === 'Up');
  }),
);

test('a disk that stays read-only is reported, and after repair.after its slots go to others', () =>
  simulate({ sizes: [5, 4, 4], repair: { after: '1m' } }, async (pool) => {
    await pool.put('file', pool.random.bytes(2 << 20));
    pool.disk('z0-n0').failing = /write|rename|remove|makeDirectory/;
    await pool.until(async () => (await pool.condition('NodesValid')).reason === 'DiskUnwritable');
    await pool.until(() => !pool.client.agents.view.placement.disks.some(({ node }) => node === 'z0-n0'));
    await pool.healed();
    expect((await pool.inspect()).repair.crossZoneBytes).toBe(0);
  }));

test('a disk that keeps spoiling blocks is emptied, and is not rebuilt onto, even after a restart', () =>
  simulate({ sizes: [5, 4, 4], repair: { after: '10s' } }, async (pool) => {
    const content = pool.random.bytes(2 << 20);
    await pool.put('file', content);
    for (let incident = 1; incident <= 5; incident++) {
      expect((await pool.condition('NodesValid')).status).toBe('True');
      for (const { file } of pool.blocksOn('z0-n0')) file.data[9000] ^= 1;
      expectSameBytes(await pool.get('file'), content);
      await pool.sleep(40_000);
    }
    expect(await pool.condition('NodesValid')).toMatchObject({
      reason: 'DiskFailing',
      message: expect.stringMatching(/\/disk of z0-n0 keeps failing/),
    });
    await pool.healed();
    expect(pool.blocksOn('z0-n0')).toEqual([]);

    pool.cutPower('z0-n0', 'z0-n1');
    await pool.boot('z0-n0');
    await pool.until(async () => (await pool.condition('Placed')).reason === 'NoSpareNode');
    expect(pool.client.agents.view.placement.disks.map(({ node }) => node)).not.toContain('z0-n0');
    await pool.wipe('z0-n0');
    await pool.healed();
    expect(pool.blocksOn('z0-n0')).toHaveLength(11);
  }));

test('a failing disk that then turns read-only still leaves the pool', () =>
  simulate({ sizes: [5, 4, 4] }, async (pool) => {
    await pool.put('file', pool.random.bytes(2 << 20));
    for (let incident = 1; incident <= 5; incident++) {
      await pool.sleep(40_000);
      for (const { file } of pool.blocksOn('z0-n0')) file.data[9000] ^= 1;
      await pool.get('file');
    }
    pool.disk('z0-n0').failing = /write|rename|remove|makeDirectory/;
    await pool.until(async () => (await pool.condition('NodesValid')).reason === 'DiskFailing');
    await pool.until(() => !pool.client.agents.view.placement.disks.some(({ node }) => node === 'z0-n0'));
    await pool.healed();
  }));
