// Random operations, faults, crashes and recoveries on a volume, against a plain buffer.
import { createSnapshot } from '../../src/cli/snapshots.js';
import { deleteVolume } from '../../src/cli/volumes.js';
import { deleteSnapshot } from '../../src/volume/requests.js';
import { range } from '../../src/system/collections.js';
import { ignoring } from '../../src/system/fault.js';
import { DiskModel } from './disk-model.js';
import { expectSameBytes } from './scratch.js';
import { LEASE_MS, simulate } from './simulated-pool.js';

const SIZE = 2 << 20;
const LANES = 4;

/** Each lane has a part of the disk to itself, and goes on until it is told to stop or its process dies. */
function startLoad(pool, { device }, model) {
  const { random } = pool;
  const load = { on: true };
  const lane = async (index) => {
    while (load.on) {
      const room = SIZE / LANES;
      const grain = random.pick([1, 512, 4096, 4096]);
      const length = grain * (1 + random.below(Math.ceil(random.pick([4096, 4096, 30_000, 300_000]) / grain)));
      const offset = index * room + grain * random.below(Math.floor((room - length) / grain) + 1);
      const action = random.pick(['write', 'write', 'write', 'zero', 'read', index === 0 ? 'flush' : 'write', 'rest']);
      if (action === 'read')
        expectSameBytes(await device.read(offset, length), model.bytes.subarray(offset, offset + length));
      else if (action === 'rest') await pool.sleep(random.pick([1, 10, 100, 3000]));
      else {
        const data = action === 'write' ? random.bytes(length) : Buffer.alloc(length);
        const acknowledge = action === 'flush' ? model.flush() : model.write(offset, data);
        await (action === 'flush'
          ? device.flush()
          : action === 'zero'
            ? device.zero(offset, length)
            : device.write(offset, data));
        if (!load.abandoned) acknowledge();
      }
    }
  };
  load.done = Promise.all(range(LANES).map((index) => lane(index).catch(ignoring('Fenced'))));
  return load;
}

/** Returns the function that ends the fault. */
function strike(pool) {
  const { random, nodes } = pool;
  const victims = random.pick([[], [random.pick(nodes).name], pool.zone(random.pick(nodes).zone)]);
  const how = random.pick(['power', 'power', 'freeze', victims.length === 1 ? 'wipe' : 'power']);
  if (how === 'freeze') for (const node of victims) pool.agents.get(node).freeze();
  else pool.cutPower(...victims);
  return async () => {
    if (how === 'freeze') for (const node of victims) pool.agents.get(node).thaw();
    else await (how === 'wipe' ? pool.wipe(...victims) : pool.boot(...victims));
    if (how === 'wipe' || victims.length > 0) await pool.sleep(2 * LEASE_MS + 1000);
    await pool.healed();
  };
}

async function history(pool) {
  const { random } = pool;
  const model = new DiskModel(SIZE);
  const snapshots = new Map();
  let [name, host] = ['v', 0];
  let engine = await pool.open(name, `h${host}`);
  for (let round = 0; round < 8; round++) {
    const load = startLoad(pool, engine, model);
    const meanwhile = (ms) => Promise.race([pool.sleep(ms), load.done]);
    await meanwhile(random.below(2000));
    const recover = strike(pool);
    const ending = random.pick(['restart', 'restart', 'reboot', 'move', 'steal', 'release', 'snapshot', 'blackout']);
    pool.store.down = ending === 'restart' && random.below(2) === 0;
    await meanwhile(random.pick([5, 100, 3000, 15_000]) + random.below(100));
    // Most crashes come at a message, so in the middle of a seal, a checkpoint or a change of members.
    const method = random.pick(['write', 'write', 'journal.append', 'journal.replace', 'publish']);
    let skip = random.below(20);
    await Promise.race([
      meanwhile(5000),
      new Promise(
        (resolve) =>
          (pool.onFrame = (from, _, header) =>
            void (from === engine.process && header.method === method && skip-- === 0 && resolve())),
      ),
    ]);
    load.on = false;
    const old = engine;
    if (ending === 'release' || ending === 'snapshot') {
      await load.done;
      if (random.below(2) === 0 || ending === 'release') await engine.release();
      if (ending === 'snapshot')
        snapshots.set((await createSnapshot(pool.user, `s${round}`, name)).metadata.name, Buffer.from(model.bytes));
      if (!engine.device.closing) await engine.release();
      model.flush()();
      if (ending === 'snapshot' && random.below(2) === 0) {
        await pool.create(`c${round}`, SIZE, `s${round}`);
        await deleteVolume(pool.user, name, LEASE_MS);
        if (snapshots.delete(`s${round}`)) await deleteSnapshot(pool.user, `s${round}`);
        name = `c${round}`;
      }
    } else if (ending === 'steal') engine.process.freeze();
    else engine.process.kill();
    load.abandoned = true;
    if (ending === 'reboot' || ending === 'blackout') pool.cutPower(`h${host}`);
    if (ending === 'blackout') {
      const up = [...pool.agents].filter(([, agent]) => agent.alive && !agent.held).map(([node]) => node);
      pool.cutPower(...up);
      await pool.boot(...up);
    }
    if (ending === 'move' || ending === 'steal') host++;
    engine = await pool.open(name, `h${host}`, { force: ending === 'steal' });
    old.process.thaw();
    model.settle(await engine.device.read(0, SIZE), ending === 'restart');
    pool.store.down = false;
    await recover();
  }
  await engine.release();
  for (const [snapshot, content] of snapshots) {
    await pool.create(`of-${snapshot}`, SIZE, snapshot);
    const clone = await pool.open(`of-${snapshot}`);
    expectSameBytes(await clone.device.read(0, SIZE), content);
    await clone.release();
    await deleteSnapshot(pool.user, snapshot);
    await deleteVolume(pool.user, `of-${snapshot}`, LEASE_MS);
  }
  await deleteVolume(pool.user, name, LEASE_MS);
  await pool.until(() => pool.files(/\/(blocks|journals)\//).length === 0);
}

const ZONE_SIZES = [
  [2, 2, 2],
  [1, 1, 1],
  [4, 2, 2],
];

export const runHistory = (seed) => simulate({ seed, size: SIZE, sizes: ZONE_SIZES[seed % 3] }, history);
