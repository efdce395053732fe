// Which writes may use the reserve of a nearly full disk.
import { expect, test } from 'vitest';
import { reportOn } from '../../../src/admin/pool-report.js';
import { pageChecksums } from '../../../src/codec/index.js';
import { WRITE } from '../../../src/protocol/pool-methods.js';
import { digestOf, setOf } from '../../../src/protocol/stripe.js';
import { dataReserve } from '../../../src/repair-agent/disk/free-space.js';
import { idOf } from '../../support/pools.js';
import { pageOf, simulate } from '../../support/simulated-pool.js';

const CAPACITY = 100 << 20;

function leave(disk, share) {
  disk.capacityBytes = CAPACITY;
  disk.foreignBytes = CAPACITY - disk.usedBytes - Math.round(share * dataReserve(CAPACITY));
}

test.each([
  ['data', undefined, 1],
  ['data', 0, 1],
  ['repair', undefined, 1 / 2],
  ['repair', 0, 1 / 2],
  ['upkeep', undefined, 1 / 4],
  ['upkeep', 3 / 8, 3 / 8],
])('a write for %s with reserveLeft %s leaves %d of the reserve', (purpose, reserveLeft, share) =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const { agents } = pool.client;
    const stripe = { owner: idOf('owner'), run: idOf('run'), seq: 0 };
    const { id, node } = agents.view.placement.diskAt(setOf(agents.view.placement, stripe), 0);
    const digests = Array(12).fill(digestOf(pageChecksums(pageOf(1))));
    const write = () =>
      agents.call(node, WRITE, { disk: id, stripe, slot: 0, digests, purpose, reserveLeft }, { body: [pageOf(1)] });
    leave(pool.disk(node), share);
    await expect(write()).rejects.toMatchObject({ code: 'NoSpace' });
    leave(pool.disk(node), share + 0.01);
    await write();
    expect(pool.blocksOn(node)).toHaveLength(1);
  }),
);

test('a pool with no room is not writable, by the agents and by the controller, and stays Ready', () =>
  simulate({}, async (pool) => {
    for (const { name } of pool.nodes) leave(pool.disk(name), 0.9);
    await expect(pool.put('file', pageOf(1))).rejects.toMatchObject({ code: 'NoSpace' });
    expect(await reportOn(pool.store, 'main', pool.client)).toMatchObject({
      writable: false,
      full: true,
      freeBytes: 0,
    });
    await pool.until(async () => (await pool.condition('Ready')).reason === 'Full');
    expect((await pool.condition('Ready')).status).toBe('True');
    expect(await reportOn(pool.store, 'main')).toMatchObject({ writable: false, full: true });
    for (const { name } of pool.nodes) leave(pool.disk(name), 2);
    expect(await pool.inspect()).toMatchObject({ writable: true, full: false });
  }));

test('a volume can be emptied on disks that the system has filled past its own share', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const first = await pool.open('v');
    await first.device.write(0, pool.random.bytes(1 << 20));
    await first.release();
    for (const { name } of pool.nodes) {
      Object.assign(pool.disk(name), { capacityBytes: 100 * 2 ** 30, foreignBytes: 84 * 2 ** 30 });
      for (const disk of pool.running.get(name).disks.values()) disk.systemPercent = 20;
    }
    const engine = await pool.open('v');
    await expect(engine.device.write(0, pageOf(1))).rejects.toMatchObject({ code: 'NoSpace' });
    await engine.device.zero(0, 1 << 20);
    await engine.release();
    await pool.until(() => pool.storedBytes() < 200_000, 30_000);
  }));

test('a roomy disk is asked for its space once a second, and one that is nearly full for every block', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const [{ name }] = pool.nodes;
    const [{ shard }] = pool.running.get(name).maintenances.values();
    const { disk } = shard.stores()[0];
    await pool.until(() => disk.containers);
    let [asked, freeBytes] = [0, 2 ** 40];
    disk.files.space = async () => (asked++, { capacityBytes: 2 ** 40, freeBytes });
    const asksOfTen = async () => {
      await pool.sleep(1000);
      asked = 0;
      for (let left = 10; left > 0; left--) await disk.withRoomFor(4096, { purpose: 'data' }, async () => undefined);
      return asked;
    };
    expect(await asksOfTen()).toBe(1);
    freeBytes = dataReserve(2 ** 40) + 2 ** 32;
    expect(await asksOfTen()).toBe(10);
    freeBytes = 0;
    await expect(asksOfTen()).rejects.toMatchObject({ code: 'NoSpace' });
  }));
