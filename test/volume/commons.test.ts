// A node's volumes share one Lease, one connection to each agent and one budget of memory.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../src/admin/snapshots.js';
import { deleteVolume } from '../../src/admin/volumes.js';
import { COMPONENT, EnginePod, Lease, Node } from '../../src/crds/core.js';
import { IDENTITY } from '../../src/crds/identity.js';
import { annotated } from '../../src/crds/kind.js';
import { update } from '../../src/crds/store.js';
import { ErasureVolume } from '../../src/crds/volume.js';
import { range, sum } from '../../src/system/collections.js';
import { ignoring } from '../../src/system/fault.js';
import { STRIDE_PAGES } from '../../src/volume/map/extents.js';
import { commonsOf } from '../../src/volume/commons.js';
import { provision } from '../../src/volume/provision.js';
import { deleteSnapshot } from '../../src/volume/requests.js';
import { backUp, lose } from '../support/restores.js';
import { expectSameBytes } from '../support/scratch.js';
import { bytesAt, commit, LEASE_MS, simulate } from '../support/simulated-pool.js';

const MIB = 1 << 20;

const onOneNode = ({ volumes = 3, memoryBytes = 512 * MIB, ...options }, scenario) =>
  simulate(options, async (pool) => {
    pool.memoryBytes = memoryBytes;
    await pool.store.create(Node, { metadata: { name: 'a' } });
    const process = pool.spawn('a');
    const { connect } = process.network;
    pool.connected = [];
    process.network.connect = (address, events) => (pool.connected.push(address), connect(address, events));
    const engines = [];
    for (const name of range(volumes).map((index) => `v${index}`)) {
      await pool.create(name, '64Mi');
      engines.push(await pool.open(name, 'a', {}, process));
    }
    await scenario(pool, engines);
  });

/** What the pool's processes write in ten minutes, once they have settled. */
async function writesAtRest(pool) {
  await pool.sleep(120_000);
  const writes = { api: 0, syncs: 0 };
  pool.store.onCall = (_, verb) => void (/get|list|watch/.test(verb) || writes.api++);
  // A disk's own health probe is in tmp.
  const count = (call, path) => (writes.syncs += Number(/^sync/.test(call) && !path.startsWith('/disk/tmp'))) && 0;
  for (const disk of pool.disks.values()) disk.slowMs = count;
  await pool.sleep(600_000);
  return writes;
}

test('idle volumes cost no sync, and twenty no more API writes than one', async () => {
  const writes = [];
  for (const volumes of [1, 20]) {
    await onOneNode({ volumes }, async (pool, engines) => {
      for (const engine of engines) await commit(engine, 0, 7).then(() => engine.checkpointer.checkpoint());
      writes.push(await writesAtRest(pool));
    });
  }
  expect(writes.map(({ syncs }) => syncs)).toEqual([0, 0]);
  expect(writes[1].api).toBeLessThanOrEqual(writes[0].api + 2);
});

test("a busy volume does not have the agents list an idle one's journal, and a released one's is removed", () =>
  onOneNode({ volumes: 2 }, async (pool, [busy, idle]) => {
    await commit(idle, 0, 7);
    const { id } = await pool.status('v1');
    // A survey does list every journal.
    pool.controller.kill();
    await pool.sleep(60_000);
    const calls = [];
    for (const disk of pool.disks.values()) disk.slowMs = (call, path) => (calls.push(`${call} ${path}`), 0);
    for (const byte of range(10)) await commit(busy, 0, byte).then(() => busy.checkpointer.checkpoint());
    await pool.sleep(10_000);
    const listings = (directory) => calls.filter((call) => /^list /.test(call) && call.endsWith(directory)).length;
    expect([listings('/journals') > 10, listings(`/journals/${id}`)]).toEqual([true, 0]);
    await idle.release();
    await pool.until(() => pool.files(new RegExp(`/journals/${id}/`)).length === 0);
  }));

/** The processes that list every volume from now on. */
function listersIn(pool) {
  const hosts = [];
  pool.store.onCall = ({ host }, verb, kind) => void (verb === 'list' && kind === ErasureVolume && hosts.push(host));
  return hosts;
}

const manifestOf = (name) => ({ metadata: { name }, spec: { pool: 'main', size: '4Mi' } });

test('neither the controller nor the engine lists every volume for a new one', () =>
  onOneNode({ volumes: 1 }, async (pool, [{ process }]) => {
    const listers = listersIn(pool);
    await pool.store.create(ErasureVolume, manifestOf('new'));
    await pool.until(async () => (await pool.status('new'))?.phase === 'Ready');
    await commit(await pool.open('new', 'a', {}, process), 0, 7);
    expect(listers).toEqual([]);
  }));

test.each([false, true])('a lost volume is not served empty under its name, where a stale watch is %s', (isStale) =>
  onOneNode({ volumes: 2 }, async (pool, [lost, { process }]) => {
    await commit(lost, 0, 7);
    await lost.release();
    pool.controller.kill();
    await pool.sleep(1000);
    pool.store.isStale = (_, kind) => isStale && kind === ErasureVolume;
    await lose(pool.store, await backUp(pool.store, [ErasureVolume], ({ metadata }) => metadata.name === 'v0'));
    await provision(pool.user, await pool.store.create(ErasureVolume, manifestOf('v0')));
    await pool.sleep(1000);
    await expect(pool.open('v0', 'a', {}, process)).rejects.toThrow(/is not served empty/);
  }),
);

test('nor is one whose status a restore of etcd has taken, behind a stale watch', () =>
  onOneNode({ volumes: 2 }, async (pool, [lost, { process }]) => {
    await commit(lost, 0, 7);
    await lost.release();
    pool.controller.kill();
    await pool.sleep(1000);
    pool.store.isStale = (_, kind) => kind === ErasureVolume;
    const bare = await update(pool.store, ErasureVolume, 'v0', (volume) => annotated(volume, IDENTITY, undefined));
    await provision(pool.user, await pool.store.replaceStatus(ErasureVolume, { ...bare, status: undefined }));
    await expect(pool.open('v0', 'a', {}, process)).rejects.toThrow(/is not served empty/);
  }));

test('a deleted snapshot that a clone needs costs no lists, and goes with the clone', () =>
  onOneNode({ volumes: 1 }, async (pool, [engine]) => {
    await commit(engine, 0, 7);
    await createSnapshot(pool.user, 's', 'v0');
    await pool.create('clone', '64Mi', 's');
    await deleteSnapshot(pool.user, 's');
    const listers = listersIn(pool);
    await pool.sleep(120_000);
    expect([listers, engine.checkpointer.snapshots.length]).toEqual([[], 1]);
    await deleteVolume(pool.user, 'clone', LEASE_MS);
    await pool.until(() => engine.checkpointer.snapshots.length === 0);
  }));

test('they share a connection to each agent, which outlives a volume that stops', () =>
  onOneNode({}, async (pool, [first, ...others]) => {
    for (const engine of [first, ...others]) await commit(engine, 0, 7);
    const writing = commit(others[0], 1, 8);
    await first.halt();
    await writing;
    await others[0].checkpointer.checkpoint();
    expect(await bytesAt(others[0], 2)).toEqual([7, 8]);
    expect(pool.connected.toSorted()).toEqual(pool.nodes.map(({ name }) => `${name}:1`));
  }));

test.each([1, 2])(
  'in format %i, a live volume is refused to another node, and one that has stopped is not',
  (maxFormat) =>
    onOneNode({ maxFormat }, async (pool, [live, stopped]) => {
      await commit(stopped, 0, 7);
      await stopped.halt();
      await pool.sleep(10 * LEASE_MS);
      await expect(pool.open('v0', 'b')).rejects.toThrow(/in use on a/);
      expect(await bytesAt(await pool.open('v1', 'b'), 1)).toEqual([7]);
      await commit(live, 0, 8);
      live.process.kill();
      const startMs = pool.nowMs;
      expect(await bytesAt(await pool.open('v0', 'b'), 1)).toEqual([8]);
      expect(pool.nowMs - startMs).toBeGreaterThanOrEqual(LEASE_MS);
    }),
);

test("each volume's own Lease is renewed until the format is raised, and then never runs out for an earlier release", () =>
  onOneNode({ maxFormat: 1, volumes: 1 }, async (pool) => {
    const own = async () =>
      (await pool.store.list(Lease)).find(({ metadata }) => metadata.name.startsWith('volume.')).spec;
    const first = await own();
    await pool.sleep(LEASE_MS);
    expect((await own()).renewTime).not.toBe(first.renewTime);
    pool.maxFormat = 2;
    pool.lead();
    await pool.until(async () => (await own()).leaseDurationSeconds > 20 * 86_400);
    const last = await own();
    await pool.sleep(600_000);
    expect([await own(), (await pool.status('v0')).epoch]).toEqual([last, 1]);
  }));

test('an engine of the first release holds the format back while it serves a volume', () =>
  simulate({ maxFormat: 1 }, async (pool) => {
    const engine = await pool.open('v', 'z0-n0', { mounted: true });
    pool.maxFormat = 2;
    pool.lead();
    await pool.sleep(120_000);
    expect((await pool.poolStatus()).format.written).toBe(1);
    await engine.release();
    await pool.until(async () => (await pool.poolStatus()).format.written === 2);
  }));

test('so does one that serves none, for as long as its pod is ready', () =>
  simulate({ maxFormat: 1 }, async (pool) => {
    const pod = await pool.store.create(EnginePod, {
      metadata: { name: 'engine', labels: { [COMPONENT]: 'engine' } },
      spec: { nodeName: 'a', containers: [] },
    });
    await pool.store.replaceStatus(EnginePod, { ...pod, status: { conditions: [{ type: 'Ready', status: 'True' }] } });
    pool.maxFormat = 2;
    pool.lead();
    await pool.sleep(120_000);
    expect((await pool.poolStatus()).format.written).toBe(1);
    commonsOf(pool.spawn('a'), { node: 'a', leaseMs: LEASE_MS, memoryBytes: 512 * MIB });
    await pool.until(async () => (await pool.poolStatus()).format.written === 2);
  }));

test("without the API server, a volume's old addresses do not replace another's newer ones", () =>
  onOneNode({ volumes: 2 }, async (pool, [fresh, stale]) => {
    await commit(fresh, 0, 7);
    const { local } = stale.parts;
    const nodes = local.state.sketch.nodes.map((node) => ({ ...node, spec: { address: 'gone:1', disks: [] } }));
    await local.save({ sketch: { ...local.state.sketch, nodes, atMs: 1 } });
    fresh.process.kill();
    pool.store.down = true;
    const process = pool.spawn('a');
    for (const name of ['v0', 'v1']) await commit(await pool.open(name, 'a', {}, process), 1, 8);
  }));

test('on a full pool, small shares keep no trim out, and no write waits for good', () =>
  onOneNode({ volumes: 2, memoryBytes: 145 * MIB, sizes: [1, 1, 1] }, async (pool, engines) => {
    for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 12 * MIB;
    const [{ device, parts }, other] = engines;
    await device.write(0, pool.random.bytes(4 * MIB));
    await pool.sleep(5000);
    // Something else takes the room that was kept for the writes under way, but leaves that for getting out.
    for (const { name } of pool.nodes) pool.disk(name).foreignBytes = 12 * MIB - pool.disk(name).usedBytes - 600_000;
    await expect(device.write(8 * MIB, pool.random.bytes(4 * MIB))).rejects.toMatchObject({ code: 'NoSpace' });
    await device.flush();
    Object.defineProperty(parts.tuning, 'maxTailBytes', { value: parts.journal.bytes / 2 });
    await device.zero(0, 64 * MIB, true);
    await pool.until(() => commit(other, 0, 7).then(() => true, ignoring('NoSpace')));
  }));

test('compactions that cannot store their stripes give up, so that only two hold memory at a time', () =>
  onOneNode({ volumes: 5 }, async (pool, engines) => {
    const [running, tried] = [new Set(), new Set()];
    let most = 0;
    for (const { compactor, parts } of engines) {
      const { writeSegment } = parts.stripeWriter;
      const extents = [{ page: 0, pageCount: 1, address: STRIDE_PAGES }];
      compactor.choose = () => ({
        victims: [{ number: 1, pages: 1, blob: {}, compression: 'zstd' }],
        need: { urgency: 1 },
      });
      parts.segments.extentsOf = async () => extents;
      parts.map.index.beginRewrite = () => ({ liveIn: async () => extents, end: () => undefined });
      parts.upkeepBlobs.readParts = async () => [Buffer.alloc(4096, 1)];
      parts.stripeWriter.writeSegment = (...args) => {
        most = Math.max(most, running.add(compactor).size);
        tried.add(compactor);
        return writeSegment.apply(parts.stripeWriter, args).finally(() => running.delete(compactor));
      };
      parts.liveSet.revision++;
    }
    pool.cutPower(...pool.zone('z0'), ...pool.zone('z1'));
    await pool.sleep(200_000);
    expect([most, tried.size]).toEqual([2, 5]);
  }));

test('the controller leaves a live engine its volumes, and cleans up after one whose node is gone', () =>
  onOneNode({}, async (pool, [engine]) => {
    await commit(engine, 0, 7);
    await pool.store.remove(Node, await pool.store.get(Node, 'a'));
    await pool.sleep(300_000);
    expect((await pool.status('v0')).epoch).toBe(1);
    engine.process.kill();
    await pool.until(async () => !(await pool.status('v0')).owner && !(await pool.store.get(Lease, 'engine.a')));
    expect(await bytesAt(await pool.open('v0', 'b'), 1)).toEqual([7]);
  }));

test('busy volumes keep their segments and journals within the budget, and one that is left alone gets it all', () =>
  onOneNode({ volumes: 8, memoryBytes: 176 * MIB, blockSize: '1Mi' }, async (pool, engines) => {
    const heldBy = ({ parts: { writeBuffer, journal } }) =>
      journal.bytes + sum([...writeBuffer.held.values()].map(({ pages }) => 2 * 4096 * pages));
    const content = pool.random.bytes(8 * MIB);
    let mostBytes = 0;
    const fill = async ({ device }) => {
      for (let offset = 0; offset < content.length; offset += 65_536) {
        await device.write(offset, content.subarray(offset, offset + 65_536));
        if (offset % (4 * 65_536) === 0) await device.flush();
        mostBytes = Math.max(mostBytes, sum(engines.map(heldBy)));
      }
    };
    await Promise.all(engines.map(fill));
    expect(mostBytes).toBeLessThan(16 * MIB);
    const { memory } = engines[0].parts;
    const roomBytes = () => memory.allowedBytes * memory.maxSegments;
    const sharedBytes = roomBytes();
    for (const { device } of engines) expectSameBytes(await device.read(0, content.length), content);
    await pool.sleep(120_000);
    await fill(engines[0]);
    expect(roomBytes()).toBeGreaterThan(7 * sharedBytes);
  }));
