// What an agent does when its containers or their index are damaged, removed, shared or swapped.
import { expect, test } from 'vitest';
import { requestScrub, scrubOutcome } from '../../../src/admin/maintenance.js';
import { deleteObject } from '../../../src/objects/objects.js';
import { DataDisk } from '../../../src/repair-agent/disk/data-disk.js';
import { Fault } from '../../../src/system/fault.js';
import { expectSameBytes } from '../../support/scratch.js';
import { simulate } from '../../support/simulated-pool.js';

const [NODE, STRIPES, BLOCK] = ['z0-n0', 200, 4096];

const filled = (scenario) =>
  simulate({ sizes: [4, 4, 4], blockSize: BLOCK }, async (pool) => {
    const content = pool.random.bytes(STRIPES * 6 * BLOCK);
    await pool.put('file', content);
    await pool.sleep(30_000);
    await scenario(pool, content);
  });

const fileOf = (pool, pattern) => pool.files(pattern).find(({ node }) => node === NODE);
const CONTAINER = /containers\/\w{24}$/;
const remove = (pool, path) => pool.spawn(NODE).system.files.remove(path);

async function expectRebuilt(pool, content, blocks) {
  await pool.healed();
  expect((await pool.inspect()).repair.rebuiltBytes).toBe(blocks * BLOCK);
  pool.cutPower(...pool.zone('z1'));
  expectSameBytes(await pool.get('file'), content);
}

test('a disk has a few files whatever its blocks, and gives back the space of those that are deleted', () =>
  filled(async (pool) => {
    expect(pool.files(/containers|blocks/).filter(({ node }) => node === NODE)).toHaveLength(3);
    expect(fileOf(pool, CONTAINER).file.usedBytes).toBe(2 * STRIPES * BLOCK);
    await deleteObject(pool.client, 'file');
    await pool.until(() => fileOf(pool, CONTAINER).file.usedBytes === 0);
  }));

test.each([
  ['its leaves are damaged', (pool) => fileOf(pool, /index$/).file.data.fill(1, 0, 8192)],
  ['it is removed', (pool) => remove(pool, '/disk/containers/index')],
  ['its root is removed', (pool) => remove(pool, '/disk/containers/root')],
])('an index is rebuilt from the containers, and no block from other nodes, when %s', (_, harm) =>
  filled(async (pool, content) => {
    await harm(pool);
    await requestScrub(pool.user, 'main');
    await scrubOutcome(pool.user, 'main');
    await expectRebuilt(pool, content, 0);
  }),
);

test('a container that is removed under a running agent is noticed, and its blocks are rebuilt', () =>
  filled(async (pool, content) => {
    await remove(pool, fileOf(pool, CONTAINER).path);
    await pool.until(() => pool.blocksOn(NODE).length === STRIPES, 120_000);
    await expectRebuilt(pool, content, STRIPES);
  }));

test('a sector that stays unreadable keeps a disk from starting only for a while, and costs one block', () =>
  filled(async (pool, content) => {
    pool.cutPower(NODE);
    await remove(pool, '/disk/containers/root');
    await pool.boot(NODE);
    const { files } = pool.agents.get(NODE).system;
    const { open } = files;
    const { path: bad } = fileOf(pool, CONTAINER);
    files.open = async (path, mode) => {
      const file = await open(path, mode);
      const isHit = (into, position) => path === bad && position <= 20 * BLOCK && position + into.length > 20 * BLOCK;
      return {
        ...file,
        read: (...args) => (isHit(...args) ? Promise.reject(new Fault('Failed', 'EIO')) : file.read(...args)),
      };
    };
    pool.running.get(NODE).disks.get('/disk').containers.reopen();
    await remove(pool, '/disk/containers/root');
    await pool.sleep(500_000);
    expect((await pool.inspect()).unreachable).toEqual([NODE]);
    await pool.sleep(200_000);
    expect((await pool.inspect()).unreachable).toEqual([]);
    pool.cutPower(...pool.zone('z1'));
    expectSameBytes(await pool.get('file'), content);
  }));

test('a second process cannot open the containers of a disk that is in use', () =>
  filled(async (pool) => {
    const { containers } = await DataDisk.open(pool.spawn(NODE).system, '/disk');
    const use = () => containers.use(async () => 'used');
    await expect(use()).rejects.toThrow(/another agent is using them/);
    pool.agents.get(NODE).kill();
    await pool.sleep(2000);
    expect(await use()).toBe('used');
  }));

test('a disk whose containers stay shut is reported as unwritable, until they open', () =>
  filled(async (pool) => {
    pool.cutPower(NODE);
    const other = pool.spawn(NODE);
    (await other.system.files.open('/disk/disk', 'read')).tryLock();
    await pool.boot(NODE);
    await pool.until(async () => (await pool.condition('NodesValid')).reason === 'DiskUnwritable');
    other.kill();
    await pool.until(async () => (await pool.condition('NodesValid')).reason === 'NodesValid');
    await pool.healed();
  }));

test("a store writes nothing to another disk that has taken its disk's place", () =>
  filled(async (pool) => {
    await pool.put('uncommitted', pool.random.bytes(BLOCK));
    pool.cutPower('z0-n1');
    const imageOf = () =>
      [...pool.disk('z0-n1').walk()].flatMap(([path, { data }]) =>
        /containers/.test(path) ? [path, data.toString('hex')] : [],
      );
    const before = imageOf();
    const disk = pool.running.get(NODE).disks.get('/disk');
    pool.disk(NODE).root.change(['disk', pool.disk('z0-n1').find('/disk')]);
    await disk.close();
    expect(imageOf()).toEqual(before);
  }));

test('a disk that has lost only its record keeps its containers', () =>
  filled(async (pool) => {
    pool.cutPower(NODE);
    await remove(pool, '/disk/disk');
    const { containers } = await DataDisk.open(pool.spawn(NODE).system, '/disk');
    expect(await containers.use((store) => store.list({ from: '', to: 'g' }, Infinity))).toHaveLength(STRIPES);
  }));
