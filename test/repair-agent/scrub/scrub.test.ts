// Scrubs find and repair damage, on request and on schedule.
import { expect, test } from 'vitest';
import { requestScrub, scrubOutcome } from '../../../src/admin/maintenance.js';
import { pageChecksums } from '../../../src/codec/checksum.js';
import { ErasurePool } from '../../../src/crds/pool.js';
import { update } from '../../../src/crds/store.js';
import { BlockRequests } from '../../../src/pool/stripes/block-requests.js';
import { WRITE } from '../../../src/protocol/pool-methods.js';
import { digestOf, setOf } from '../../../src/protocol/stripe.js';
import { expectSameBytes } from '../../support/scratch.js';
import { commit, simulate } from '../../support/simulated-pool.js';

const STRIPE_BYTES = 6 * 32768;

const filled = (options, scenario) =>
  simulate({ sizes: [4, 4, 4], ...options }, async (pool) => {
    const content = pool.random.bytes(20 * STRIPE_BYTES);
    await pool.put('file', content);
    await pool.sleep(5000);
    await scenario(pool, content);
  });

const scrub = (pool) => requestScrub(pool.user, 'main').then(() => scrubOutcome(pool.user, 'main'));
const blocks = (pool) => pool.blocks();
const imageOf = (pool) =>
  Object.fromEntries(
    blocks(pool).map(({ node, path, file }) => [
      node + path,
      digestOf(pageChecksums(file.data.subarray(4096, file.length))),
    ]),
  );
const blockAt = (pool, seq, slot) => blocks(pool).find(({ path }) => path.endsWith(`/${seq}.${slot}`));

test.each([1, 2])('a scrub reads each block once, inside its zone, and repairs all damage: format %i', (maxFormat) =>
  filled({ maxFormat }, async (pool) => {
    const before = imageOf(pool);
    const crossing = [];
    pool.onFrame = ({ host }, address, { method }) =>
      void (/^(read|sum)$/.test(method) && host.slice(0, 2) !== address.slice(0, 2) && crossing.push(method));
    expect(await scrub(pool)).toMatchObject({ repaired: true, damagedBlocks: 0, checkedBytes: 20 * 12 * 32768 });
    expect(crossing).toEqual([]);

    for (const slot of [0, 2, 3, 6, 11]) blockAt(pool, slot, slot).file.data[20_000] ^= 1;
    blockAt(pool, 12, 1).file.data[30] ^= 1;
    const [{ file }, lost] = [blockAt(pool, 13, 5), blockAt(pool, 14, 7)];
    if (maxFormat === 1) file.length = 5000;
    else file.data.fill(0, 5000);
    await (maxFormat === 1 ? pool.spawn(lost.node).system.files.remove(lost.path) : pool.loseBlock(lost));
    const outcome = await scrub(pool);
    expect(outcome).toMatchObject({ repaired: true, health: 'Healthy' });
    // The file that is gone may have been rebuilt before the scrub came to it.
    expect(outcome.damagedBlocks).toBeOneOf([7, 8]);
    expect(imageOf(pool)).toEqual(before);
  }),
);

test.each([0, 3, 6])('slot %i, wrong with valid checksums, is found by the XOR and corrected', (slot) =>
  filled({}, async (pool, content) => {
    const before = imageOf(pool);
    const { agents } = pool.client;
    const [, owner, run] = /blocks\/(\w+)\/(\w+)-/.exec(blockAt(pool, 4, slot).path);
    const stripe = { owner, run, seq: 4 };
    const { digests } = await new BlockRequests(agents, 'patient').describe(stripe, slot);
    const wrong = pool.random.bytes(32768);
    const { id: disk, node } = agents.view.placement.diskAt(setOf(agents.view.placement, stripe), slot);
    const forged = digests.with(slot, digestOf(pageChecksums(wrong)));
    await agents.call(node, WRITE, { disk, stripe, slot, digests: forged, purpose: 'data' }, { body: [wrong] });
    expect(imageOf(pool)).not.toEqual(before);
    expect(await scrub(pool)).toMatchObject({ repaired: true, damagedBlocks: 1 });
    expect(imageOf(pool)).toEqual(before);
    expectSameBytes(await pool.get('file'), content);
  }),
);

test('damage beyond the code is reported, and the good blocks of that stripe are kept', () =>
  filled({}, async (pool) => {
    for (const slot of [0, 1, 2, 3, 4, 5, 6]) blockAt(pool, 3, slot).file.data[9000] ^= 1;
    expect(await scrub(pool)).toMatchObject({ repaired: false, health: 'Unavailable', missingBlocks: 7 });
    expect((await pool.poolStatus()).affected).toEqual([{ kind: 'object', name: 'file', health: 'Unavailable' }]);
    expect(blocks(pool)).toHaveLength(20 * 12);
  }));

test('a scrub with a node down checks the rest, and does not claim that all is well', () =>
  filled({}, async (pool) => {
    const { file } = pool.blocksOn('z0-n1')[0];
    file.data[9000] ^= 1;
    pool.cutPower('z0-n0');
    expect(await scrub(pool)).toMatchObject({ repaired: false, damagedBlocks: 1, missingBlocks: 20 });
  }));

test('scrubs run by themselves, keep to their rate, and go on after a restart', () =>
  filled({ scrub: { every: '10m', bandwidthPerNode: '4Ki' } }, async (pool) => {
    const before = imageOf(pool);
    blockAt(pool, 19, 7).file.data[9000] ^= 1;
    await pool.until(async () => (await pool.poolStatus()).scrub.percent !== undefined, 700_000);
    const startMs = pool.nowMs;
    await pool.sleep(70_000);
    pool.cutPower('z1-n0');
    await pool.boot('z1-n0');
    await pool.until(async () => (await pool.poolStatus()).scrub.percent === undefined, 500_000);
    // Each node checks about 640 KiB.
    expect(pool.nowMs - startMs).toBeGreaterThan(140_000);
    await pool.healed();
    expect(imageOf(pool)).toEqual(before);
  }));

const lateness = async (pool) => (await pool.condition('ScrubOnTime')).reason;

test('a scrub that its limit keeps from its period says so, with the limit that would do', () =>
  filled({ scrub: { every: '1m', bandwidthPerNode: '4Ki' } }, async (pool) => {
    await pool.until(async () => (await lateness(pool)) === 'ScrubTooSlow');
    await pool.sleep(400_000);
    const { neededBandwidth } = (await pool.poolStatus()).scrub;
    expect(neededBandwidth).toBeLessThanOrEqual(65_536);
    await update(pool.store, ErasurePool, 'main', ({ spec, ...rest }) => ({
      ...rest,
      spec: { ...spec, scrub: { every: '1m', bandwidthPerNode: neededBandwidth } },
    }));
    await pool.until(async () => (await lateness(pool)) === 'ScrubOnTime');
    await pool.sleep(300_000);
    expect(await lateness(pool)).toBe('ScrubOnTime');
  }));

test('a scrub that slow disks keep from its period says so', () =>
  filled({ scrub: { every: '1m' } }, async (pool) => {
    expect(await lateness(pool)).toBe('ScrubOnTime');
    await pool.put('more', pool.random.bytes(200 * STRIPE_BYTES));
    for (const { name } of pool.nodes)
      pool.disk(name).slowMs = (call, path) => (call === 'read' && /containers/.test(path) ? 900 : 0);
    await pool.until(async () => (await lateness(pool)) === 'ScrubHeldUp', 600_000);
  }));

test('with every set to 0, nothing is read', () =>
  filled({ sizes: [1, 1, 1], scrub: { every: '0' } }, async (pool) => {
    await pool.sleep(60_000);
    expect((await pool.poolStatus()).scrub).toEqual({ checkedBytes: 0, damagedBlocks: 0, inconsistentStripes: 0 });
  }));

test("a scrub has a damaged copy of an open volume's journal replaced", () =>
  filled({}, async (pool) => {
    await commit(await pool.open('v'), 0, 7);
    await pool.sleep(60_000);
    const copies = () => pool.files(/\/journals\/.*\/copy$/);
    const [{ path, file }] = copies();
    file.data[20] ^= 1;
    await pool.sleep(10_000);
    expect(copies().map((copy) => copy.path)).toContain(path);
    await scrub(pool);
    await pool.until(() => copies().length === 5 && copies().every((copy) => copy.path !== path));
  }));
