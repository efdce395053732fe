// A pool moves from format 1 to format 2 while it is in use.
import { expect, test } from 'vitest';
import * as z from 'zod';
import { formatFor } from '../../../src/controller/pool/format.js';
import { RecordFormat } from '../../../src/protocol/record-format.js';
import { Fault } from '../../../src/system/fault.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, simulate } from '../../support/simulated-pool.js';

const [NODE, STRIPES] = ['z0-n0', 40];

const released = (options, scenario) =>
  simulate({ maxFormat: 1, ...options }, async (pool) => {
    const content = pool.random.bytes(STRIPES * 6 * 32768);
    await pool.put('file', content);
    await pool.sleep(5000);
    await scenario(pool);
    expectSameBytes(await pool.get('file'), content);
  });

function upgrade(pool) {
  pool.maxFormat = 2;
  pool.lead();
}

const filesLeft = (pool) => pool.files(/\/blocks\//).length;
const rebuiltBytes = async (pool) => (await pool.inspect()).repair.rebuiltBytes;

async function upgraded(pool, olderDisks = 0) {
  const format = async () => (await pool.poolStatus()).format;
  await pool.until(async () => (await format()).written === 2 && (await format()).olderDisks === olderDisks);
}

/** As the first release reads a disk's record. */
function readAsReleased(pool) {
  const { data, length } = pool.disk(NODE).find('/disk/disk');
  return new RecordFormat('disk', 1, z.object({ id: z.string() })).decode(data.subarray(0, length), 'the record');
}

test.each([
  ['all read format 2', {}, 2],
  ['the installation holds it back', { maxFormat: 1 }, undefined],
  ['an agent of the pool is old', { formats: [2, undefined, 2] }, undefined],
  ['an old agent of the pool is down', { formats: [2, undefined, 2], dead: ['b'] }, undefined],
  ['a node of the pool has no ErasureNode', { formats: [2] }, undefined],
  ['an old agent could join the pool', { formats: [2, 2, undefined] }, undefined],
  ['an old agent outside the pool is dead', { formats: [2, 2, undefined], dead: ['c'] }, 2],
  ['an engine is old', { engineFormats: [2, 1] }, undefined],
  ['it has been raised already, whatever is held back now', { maxFormat: 1, format: 2 }, 2],
])(
  "a pool's format, when %s",
  (_, { maxFormat = 2, formats = [2, 2, 2], dead = [], engineFormats = [2], format }, expected) => {
    const agents = new Map(formats.map((each, index) => ['abc'[index], { spec: { format: each } }]));
    const spec = { format, nodes: [{ name: 'a' }, { name: 'b' }] };
    expect(formatFor(spec, { maxFormat, agents, engineFormats, isDead: (node) => dead.includes(node) })).toBe(expected);
  },
);

test('while the format is held back, the disks stay as the first release reads them', () =>
  released({}, async (pool) => {
    await pool.sleep(600_000);
    expect([filesLeft(pool), pool.files(/containers/)]).toEqual([12 * STRIPES, []]);
    expect(readAsReleased(pool).id).toHaveLength(24);
  }));

test('blocks move under a volume in use, at a bounded rate, and none seems missing meanwhile', () =>
  released({ repair: { bandwidthPerNode: '256Ki' } }, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 7);
    await engine.checkpointer.checkpoint();
    const startMs = pool.nowMs;
    upgrade(pool);
    while (filesLeft(pool) > 0) {
      await commit(engine, 1, 8);
      expect(await bytesAt(engine, 2)).toEqual([7, 8]);
      expect((await pool.inspect()).missingBlocks).toBe(0);
      await pool.sleep(1000);
    }
    // Each disk has 2.5 MiB, and a quarter of the bandwidth.
    expect(pool.nowMs - startMs).toBeGreaterThan(35_000);
    await upgraded(pool);
    expect(await rebuiltBytes(pool)).toBe(0);
    expect(() => readAsReleased(pool)).toThrow(/has format 2, and this release reads up to 1/);
    await pool.add('z0-new', 'z0');
    await pool.until(() => pool.blocksOn('z0-new').length > 0);
    await pool.healed();
    expect([filesLeft(pool), (await pool.poolStatus()).format.written]).toEqual([0, 2]);
  }));

test.each([1, 2, 3, 4])('power cuts of every node at once, all through the move, lose no block (%i)', (seed) =>
  released({ seed, repair: { bandwidthPerNode: '40Mi' } }, async (pool) => {
    const nodes = pool.nodes.map(({ name }) => name);
    upgrade(pool);
    while (pool.files(/containers/).length === 0) await pool.sleep(5);
    let cuts = 0;
    for (; filesLeft(pool) > 0; cuts++) {
      // Each start has more to replay than the last, and needs longer to get any further.
      await pool.sleep(pool.random.below(20 + 10 * cuts));
      pool.cutPower(...nodes);
      expect(pool.blocks()).toHaveLength(12 * STRIPES);
      await Promise.all(nodes.map((node) => pool.boot(node)));
    }
    expect(cuts).toSatisfy((count) => count > 3 && count < 40);
    await upgraded(pool);
    await pool.healed();
    expect(await rebuiltBytes(pool)).toBe(0);
  }),
);

test('a damaged file is not copied, but rebuilt', () =>
  released({}, async (pool) => {
    pool.blocksOn(NODE)[3].file.data[9000] ^= 1;
    upgrade(pool);
    await upgraded(pool);
    expect([filesLeft(pool), await rebuiltBytes(pool)]).toEqual([0, 32768]);
  }));

test('a full disk keeps its files, and goes on once it has room', () =>
  released({}, async (pool) => {
    const disk = pool.disk(NODE);
    disk.foreignBytes = disk.capacityBytes - disk.usedBytes;
    upgrade(pool);
    await pool.sleep(120_000);
    await upgraded(pool, 1);
    expect(filesLeft(pool)).toBe(2 * STRIPES);
    disk.mend();
    await upgraded(pool);
  }));

test('a filesystem that has no holes keeps format 1, and says so', () =>
  released({}, async (pool) => {
    const { files } = pool.agents.get(NODE).system;
    const { open } = files;
    const punchHole = () => Promise.reject(new Fault('Failed', 'ENOTSUP: operation not supported, punching a hole'));
    files.open = async (...args) => ({ ...(await open(...args)), punchHole });
    upgrade(pool);
    await pool.sleep(120_000);
    await upgraded(pool, 1);
    expect(readAsReleased(pool).id).toHaveLength(24);
    expect(pool.logs.filter((line) => line.includes('cannot punch holes'))).toHaveLength(1);
  }));
