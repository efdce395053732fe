// Volumes of format 2 in a pool: their snapshots and clones, and the move from format 1.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { ErasureSnapshot } from '../../../src/crds/volume.js';
import { range } from '../../../src/system/collections.js';
import { PagedIndex } from '../../../src/volume/metadata/paged-index.js';
import { deleteSnapshot } from '../../../src/volume/requests.js';
import { TUNING } from '../../../src/volume/tuning.js';
import { expectSameBytes } from '../../support/scratch.js';
import { bytesAt, commit, LEASE_MS, simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;
const SMALL = { sizes: [1, 1, 1] };

const contentOf = ({ device }, bytes = MIB) => device.read(0, bytes);

async function cloneOf(pool, snapshot, name = `of-${snapshot}`) {
  await pool.create(name, '4Mi', snapshot);
  return pool.open(name, 'b');
}

/** Writes a MiB, of which the snapshot s has every other page, so that compaction will want to move those. */
async function halfInSnapshot(pool, engine) {
  const content = pool.random.bytes(MIB);
  await engine.device.write(0, content);
  await engine.checkpointer.checkpoint();
  for (let offset = 0; offset < MIB; offset += 8192)
    await engine.device.zero(offset, 4096).then(() => content.fill(0, offset, offset + 4096));
  await createSnapshot(pool.user, 's', 'v');
  return content;
}

function holdCompaction({ compactor }) {
  compactor.pass = async () => false;
  return () => delete compactor.pass;
}

test(
  'a volume takes 1,024 snapshots and refuses one more; its next owner reads little, and each has its content',
  () =>
    simulate(SMALL, async (pool) => {
      const engine = await pool.open('v');
      const { checkpointer } = engine;
      for (const index of range(1023)) {
        await engine.device.write(0, Buffer.alloc(4096, 1 + (index % 250)));
        const id = index.toString(16).padStart(24, '0');
        await checkpointer.checkpoint((all) => [...all, { id, name: `s${index}`, size: 4 * MIB }]);
      }
      await createSnapshot(pool.user, 'last', 'v');
      await expect(createSnapshot(pool.user, 'more', 'v')).rejects.toThrow('at most 1024 snapshots');
      await engine.release();

      let reads = 0;
      pool.onFrame = (from, _, { method }) => void (reads += Number(from.host === 'b' && /^read/.test(method)));
      const next = await pool.open('v', 'b');
      expect([next.checkpointer.snapshots.length, reads < 80]).toEqual([1024, true]);
      const { id, checkpoint } = next.checkpointer.snapshots[777];
      const made = await pool.store.create(ErasureSnapshot, { metadata: { name: 's777' }, spec: { volume: 'gone' } });
      const status = { phase: 'Ready', id, volumeId: checkpoint.owner, pool: 'main', size: 4 * MIB, checkpoint };
      await pool.store.replaceStatus(ErasureSnapshot, { ...made, status });
      expect(await bytesAt(await cloneOf(pool, 's777'), 1)).toEqual([1 + (777 % 250)]);
    }),
  600_000,
);

test('a clone, and a clone of that, go on reading while their origin compacts, and with no API server', () =>
  simulate(SMALL, async (pool) => {
    const engine = await pool.open('v');
    const resume = holdCompaction(engine);
    const content = await halfInSnapshot(pool, engine);
    const clone = await cloneOf(pool, 's');
    await commit(clone, 1, 9);
    await createSnapshot(pool.user, 'second', 'of-s');
    const third = await cloneOf(pool, 'second');
    content.fill(9, 4096, 8192);
    for (const each of [clone, third]) expectSameBytes(await contentOf(each), content);

    await engine.device.zero(0, MIB);
    const before = pool.storedBytes();
    pool.store.down = true;
    resume();
    await pool.until(() => pool.storedBytes() < 0.7 * before);
    for (const each of [clone, third]) expectSameBytes(await contentOf(each), content);
  }));

test('a volume that is deleted unreleased keeps the root that only its journal has', () =>
  simulate(SMALL, async (pool) => {
    const engine = await pool.open('v');
    const resume = holdCompaction(engine);
    const content = await halfInSnapshot(pool, engine);
    await pool.sleep(6000);
    // From here on no list arrives, though one might have at a node that the deletion does not ask.
    engine.publisher.send = () => new Promise(() => undefined);
    const { root } = engine.checkpointer;
    resume();
    await pool.until(() => engine.checkpointer.root !== root && !engine.checkpointer.isDirty);
    const last = engine.checkpointer.root;
    engine.process.kill();
    const { id } = await pool.status();
    await deleteVolume(pool.user, 'v', LEASE_MS);
    await pool.until(async () => (await pool.inspect()).lists.get(id).volume.heirs);
    expect((await pool.inspect()).lists.get(id).root).toEqual(last);
    await pool.healed();
    expectSameBytes(await contentOf(await cloneOf(pool, 's')), content);
  }));

test('the snapshot of a volume that nobody has open is freed', () =>
  simulate(SMALL, async (pool) => {
    const engine = await pool.open('v');
    await engine.device.write(0, pool.random.bytes(MIB));
    await createSnapshot(pool.user, 's', 'v');
    await engine.device.zero(0, MIB);
    await engine.release();
    await deleteSnapshot(pool.user, 's');
    await pool.until(async () => pool.storedBytes() < MIB / 4 && (await pool.status()).snapshots.length === 0, 60_000);
  }));

test('a volume, and a clone of its snapshot, count as empty only while they have no data', () =>
  simulate(SMALL, async (pool) => {
    const engine = await pool.open('v');
    await createSnapshot(pool.user, 'blank', 'v');
    await commit(engine, 900, 1);
    await createSnapshot(pool.user, 'written', 'v');
    const areEmpty = (...engines) => Promise.all(engines.map(({ parts }) => parts.map.isEmpty()));
    expect(await areEmpty(engine, await cloneOf(pool, 'blank'), await cloneOf(pool, 'written'))).toEqual([
      false,
      true,
      false,
    ]);
    await engine.device.zero(0, 4 * MIB);
    await engine.checkpointer.checkpoint();
    expect(await areEmpty(engine)).toEqual([true]);
  }));

async function inFormat1(pool) {
  const engine = await pool.open('v');
  const content = await halfInSnapshot(pool, engine);
  const snapshot = Buffer.from(content);
  content.set(pool.random.bytes(MIB / 2));
  await engine.device.write(0, content.subarray(0, MIB / 2));
  await engine.checkpointer.checkpoint();
  return { engine, content, snapshot };
}

const upgrade = (pool) => {
  pool.maxFormat = 2;
  pool.lead();
};
const isPaged = ({ parts }) => parts.map.index instanceof PagedIndex;

test('an open volume moves to format 2 under writes; its earlier snapshot stays, and is freed when it is deleted', () =>
  simulate({ ...SMALL, maxFormat: 1 }, async (pool) => {
    const { engine, content, snapshot } = await inFormat1(pool);
    const clone = await cloneOf(pool, 's');
    expect([engine, clone].map(isPaged)).toEqual([false, false]);
    upgrade(pool);
    for (let page = 0; !isPaged(engine) || !isPaged(clone); page++) {
      content.fill(7, (page % 256) * 4096, ((page % 256) + 1) * 4096);
      await commit(engine, page % 256, 7).then(() => pool.sleep(20));
    }
    await engine.release();
    const next = await pool.open('v');
    expectSameBytes(await contentOf(next), content);
    await next.device.zero(0, MIB);
    await pool.sleep(40_000);
    expect(pool.files(/\/lists\//)).toEqual([]);
    for (const each of [clone, await cloneOf(pool, 's', 'later')]) {
      expectSameBytes(await contentOf(each), snapshot);
      await each.release();
    }
    for (const name of ['of-s', 'later']) await deleteVolume(pool.user, name, LEASE_MS);
    await deleteSnapshot(pool.user, 's');
    await pool.until(() => pool.storedBytes() <= 12 * 8192);
  }));

test.each(range(6))('a power cut at write %i of the move to format 2 loses nothing, and leaks nothing', (step) =>
  simulate({ ...SMALL, maxFormat: 1 }, async (pool) => {
    const { engine, content, snapshot } = await inFormat1(pool);
    await pool.sleep(40_000);
    let writes = 0;
    pool.onFrame = (from, _, { method }) => {
      if (from === engine.process && method === 'write' && writes++ === 6 * step + 5) engine.process.kill();
    };
    upgrade(pool);
    await engine.process.death;
    pool.cutPower('a', ...pool.agents.keys());
    await pool.boot(...pool.agents.keys());
    const next = await pool.open('v');
    await pool.until(() => isPaged(next));
    expectSameBytes(await contentOf(next), content);
    const clone = await cloneOf(pool, 's');
    expectSameBytes(await contentOf(clone), snapshot);
    await clone.release();
    await deleteVolume(pool.user, 'of-s', LEASE_MS);
    await deleteSnapshot(pool.user, 's');
    await next.device.zero(0, MIB);
    await pool.until(() => pool.storedBytes() <= 12 * 8192);
  }),
);

test('a merge that falls due as the move to format 2 begins takes no table from it', () =>
  simulate({ ...SMALL, maxFormat: 1 }, async (pool) => {
    const engine = await pool.open('v', 'a', { tuning: { ...TUNING, inlineMergeExtents: 0 } });
    const { index } = engine.parts.map;
    index.tidy = async () => false;
    // Each table hides a part of the one before it.
    for (const page of range(4)) {
      await engine.device.write(page * 4096, Buffer.alloc(8192, 1 + page));
      await engine.checkpointer.checkpoint();
    }
    expect(index.tables).toHaveLength(4);
    // A checkpoint seems to be under way, so the move waits, and the merge has its chance.
    await engine.checkpointer.exclusively(async () => {
      upgrade(pool);
      await pool.until(() => engine.parts.liveSet.drafts.size > 0);
      delete index.tidy;
      void index.tidy();
    });
    await pool.until(() => isPaged(engine) && !engine.checkpointer.isDirty);
    expect(await bytesAt(engine, 4)).toEqual([1, 2, 3, 4]);
  }));
