// Growing, evacuating and pausing.
import { expect, test } from 'vitest';
import { evacuateNode } from '../../../src/admin/evacuation.js';
import { annotated } from '../../../src/crds/kind.js';
import { ErasureNode, EVACUATE } from '../../../src/crds/node.js';
import { PAUSED } from '../../../src/crds/pool.js';
import { update } from '../../../src/crds/store.js';
import { deleteObject } from '../../../src/objects/objects.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, simulate } from '../../support/simulated-pool.js';

const STRIPES = 256;

const filled = (options, scenario) =>
  simulate({ blockSize: '4Ki', ...options }, async (pool) => {
    const content = pool.random.bytes(STRIPES * 6 * 4096);
    await pool.put('file', content);
    await scenario(pool, content);
    expectSameBytes(await pool.get('file'), content);
  });

/** Looks at the disks themselves, as time passes, for a block that no disk has. */
function watchRedundancy(pool) {
  const names = () => new Set(pool.blocks().map(({ path }) => path));
  const [wanted, lost] = [names(), new Set()];
  const look = () => {
    const present = names();
    for (const path of wanted) if (!present.has(path)) lost.add(path);
    pool.after(100, look);
  };
  look();
  return lost;
}

test('a new node takes its share, and only that is moved, inside its zone', () =>
  filled({ sizes: [4, 4, 4] }, async (pool) => {
    const lost = watchRedundancy(pool);
    await pool.add('z1-new', 'z1');
    await pool.until(() => pool.blocksOn('z1-new').length > 0);
    await pool.healed();
    const share = (4 * STRIPES) / 5;
    const { repair } = await pool.inspect();
    for (const node of pool.zone('z1')) expect(Math.abs(pool.blocksOn(node).length / share - 1)).toBeLessThan(0.05);
    expect(repair.rebuiltBytes / (share * 4096)).toBeLessThan(1.05);
    expect([repair.crossZoneBytes, lost.size]).toEqual([0, 0]);
  }));

test('an evacuated node has no block and no journal, and no block is ever without a copy', () =>
  filled({ sizes: [5, 5, 5] }, async (pool) => {
    const lost = watchRedundancy(pool);
    const engine = await pool.open('v');
    await commit(engine, 0, 9);
    const [node] = await pool.members('v');
    await evacuateNode(pool.user, node);
    const left = () =>
      [...pool.blocks(), ...pool.files(/journals/)].flatMap((file) => (file.node === node ? file.path : []));
    expect(left()).toEqual([]);
    // What a power cut brings back now, nobody would delete.
    pool.cutPower(node);
    expect(left()).toEqual([]);
    expect(await pool.inspect()).toMatchObject({
      health: 'Healthy',
      // The stripes would survive four nodes, and the open volume's journal does two.
      survives: { nodes: 2, zones: 1 },
      repair: { crossZoneBytes: 0 },
    });
    expect([lost.size, await bytesAt(engine, 1)]).toEqual([0, [9]]);

    // The request named its disk, so the node is used again when it has another.
    await pool.wipe(node);
    await pool.until(() => pool.blocksOn(node).length > 100);
  }));

test.each([
  ['no other node in its zone can take its slots', { sizes: [4, 4, 4] }, /z0/],
  ['the pool would survive fewer nodes', { sizes: [4, 4, 4], maxBlocksPerNode: 2 }, /the loss of 3 nodes, and not 4/],
  ['it is down', { sizes: [5, 4, 4] }, /is down/, (pool) => (pool.cutPower('z0-n0'), pool.sleep(40_000))],
  ['the pool is paused', { sizes: [5, 4, 4] }, /paused/, (pool) => pool.annotate(PAUSED, 'true')],
  [
    'the others lack room',
    { sizes: [5, 4, 4] },
    /has room for/,
    (pool) => (
      pool.zone('z0').forEach((node) => (pool.disk(node).capacityBytes = Math.round(1.3 * pool.disk(node).usedBytes))),
      pool.sleep(40_000)
    ),
  ],
])('an evacuation is refused and withdrawn when %s', (_, options, reason, prepare) =>
  filled(options, async (pool) => {
    await prepare?.(pool);
    const held = pool.blocksOn('z0-n0').length;
    await expect(evacuateNode(pool.user, 'z0-n0')).rejects.toThrow(reason);
    expect((await pool.store.get(ErasureNode, 'z0-n0')).metadata.annotations).toEqual({});
    expect(pool.blocksOn('z0-n0')).toHaveLength(held);
  }),
);

test("a pool's status gives the bytes that a rebuild has left, and an estimate", () =>
  filled({ sizes: [4, 4, 4], repair: { after: '5s', bandwidthPerNode: '16Ki' } }, async (pool) => {
    const blockBytes = pool.blocksOn('z0-n0')[0].file.length - 4096;
    const rebuild = async () => (await pool.poolStatus()).rebuild;
    await pool.wipe('z0-n0');
    await pool.until(async () => (await rebuild())?.doneBlocks > 20);
    const [{ leftBlocks, leftBytes, secondsLeft }, startMs] = [await rebuild(), pool.nowMs];
    expect([leftBlocks > 50, leftBytes]).toEqual([true, leftBlocks * blockBytes]);
    await pool.until(() => pool.blocksOn('z0-n0').length === STRIPES);
    expect((1000 * secondsLeft) / (pool.nowMs - startMs)).toSatisfy((ratio) => ratio > 0.7 && ratio < 1.4);
  }));

test('a pause stops a move that is under way and those to come, and damage is still repaired in place', () =>
  filled({ sizes: [4, 4, 4], repair: { after: '5s', bandwidthPerNode: '16Ki' } }, async (pool) => {
    await pool.add('z0-new', 'z0');
    await pool.until(() => pool.blocksOn('z0-new').length > 20);
    expect((await pool.inspect()).replies.get('z0-new').rebuild.secondsLeft).toSatisfy(
      (seconds) => seconds > 30 && seconds < 70,
    );
    await pool.annotate(PAUSED, 'true');
    await pool.sleep(5000);
    const moved = pool.blocksOn('z0-new').length;
    await pool.add('z1-new', 'z1');
    await pool.loseBlock(pool.blocksOn('z2-n0')[0]);
    await pool.sleep(60_000);
    expect(['z0-new', 'z1-new', 'z2-n0'].map((node) => pool.blocksOn(node).length)).toEqual([moved, 0, STRIPES]);
    expect(moved).toBeLessThan(100);
    await pool.annotate(PAUSED, undefined);
    await pool.until(() => pool.blocksOn('z1-new').length > 190);
    await pool.healed();
  }));

test('a node that could not be evacuated is rebuilt when its disk is replaced', () =>
  filled({ sizes: [2, 2, 2] }, async (pool) => {
    await update(pool.store, ErasureNode, 'z0-n0', (node) => annotated(node, EVACUATE, 'true'));
    await pool.until(async () => (await pool.poolStatus()).evacuations?.[0]?.phase === 'Refused');
    await pool.wipe('z0-n0');
    await pool.until(() => pool.blocksOn('z0-n0').length === 2 * STRIPES);
  }));

test.each([
  [
    'could not be written',
    (pool) => Object.assign(pool.disk('z0-n0'), { failing: /sync|remove|punch/, failsOneIn: 1 }),
  ],
  ['was away', (pool) => pool.cutPower('z0-n0')],
])('a disk that %s when it left the pool is emptied once it works again', (_, strike) =>
  filled({ sizes: [5, 4, 4], repair: { after: '5s', bandwidthPerNode: '64Ki' } }, async (pool) => {
    await pool.put('deleted meanwhile', pool.random.bytes(20 * 6 * 4096));
    await update(pool.store, ErasureNode, 'z0-n0', (node) => annotated(node, EVACUATE, 'true'));
    const phase = async () => (await pool.poolStatus()).evacuations?.[0]?.phase;
    await pool.until(async () => (await phase()) === 'Moving');
    strike(pool);
    await pool.until(async () => (await phase()) === 'Done');
    await deleteObject(pool.client, 'deleted meanwhile');
    await pool.sleep(20_000);
    expect(pool.blocksOn('z0-n0').length).toBeGreaterThan(50);

    pool.disk('z0-n0').mend();
    if (!pool.agents.get('z0-n0').alive) await pool.boot('z0-n0');
    await pool.until(() => pool.blocksOn('z0-n0').length === 0);
    expect(pool.blocks()).toHaveLength(12 * STRIPES);
  }),
);

test('growth that takes more stripe sets is carried out', () =>
  filled({ sizes: [2, 2, 2] }, async (pool) => {
    const sets = async () => (await pool.inspect()).placement.sets.length;
    const before = await sets();
    pool.disk('z0-new').capacityBytes *= 32;
    await pool.add('z0-new', 'z0');
    await pool.until(() => pool.blocksOn('z0-new').length > 0);
    await pool.healed();
    expect(await sets()).toBeGreaterThan(before);
  }));
