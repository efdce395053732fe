// What can go wrong. Each lasts until the world is mended.
import { basename, dirname } from 'node:path';
import { annotated } from '../../src/crds/kind.js';
import { ErasureNode, EVACUATE } from '../../src/crds/node.js';
import { ErasurePlacement } from '../../src/crds/placement.js';
import { update } from '../../src/crds/store.js';
import { dataReserve } from '../../src/repair-agent/disk/free-space.js';
import { API_HOST } from '../support/simulated-store.js';
import { askTheWorst, forgeLists, shardOn } from './forger.js';

/** The calls that hang: all on the data disk, its syncs, or its reads. */
const HANGS = [/ \/disk/, /^sync.* \/disk/, /^read \/disk/];

/** These lose nothing that was synced, so they may strike any number of nodes. */
export const OUTAGES = {
  async kill(world, node) {
    world.agents.get(node).kill();
    if (world.random.below(2) === 0) await world.revive(node);
  },
  async 'power cut'(world, node) {
    world.darken(node);
    if (world.random.below(2) === 0) await world.revive(node);
  },
  freeze: (world, node) => world.agents.get(node).freeze(),
  'one-way partition'(world, node) {
    const isDeaf = world.random.below(2) === 0;
    const others = world.hosts().filter((host) => host !== node);
    for (const other of world.random.sample(others, 1 + world.random.below(others.length)))
      world.routes.cut(...(isDeaf ? [other, node] : [node, other]));
  },
  delay: (world, node) => void world.routes.slowMs.set(node, world.random.pick([50, 500, 3000])),
  'slow disk': (world, node) => void (world.disk(node).syncMs = world.random.pick([100, 2000])),
  'hung disk': (world, node) => void (world.disk(node).hang = world.random.pick(HANGS)),
  'flapping disk'(world, node) {
    const [disk, hang] = [world.disk(node), world.random.pick(HANGS)];
    world.flap((isOn) => (disk.hang = isOn ? hang : undefined));
  },
  'read errors': (world, node) =>
    void Object.assign(world.disk(node), { failing: /^read$/, failsOneIn: world.random.pick([1, 3]) }),
  'flapping link'(world, node) {
    const others = world.hosts().filter((host) => host !== node);
    world.flap((isOn) => {
      if (!isOn) world.routes.mend(node);
      else
        for (const other of others)
          for (const ends of [
            [node, other],
            [other, node],
          ])
            world.routes.cut(...ends);
    });
  },
  stutter: (world, node) => world.flap((isOn) => world.agents.get(node)[isOn ? 'freeze' : 'thaw']()),
  async 'missing mount'(world, node) {
    world.darken(node);
    // A new machine has had no disk yet.
    if (world.disk(node).find('/agent/agent')) world.disk(node).unmount();
    await world.revive(node);
  },
  'full disk'(world, node) {
    const disk = world.disk(node);
    const reserve = dataReserve(disk.capacityBytes) * world.random.pick([0, 1, 1]);
    const room = Math.ceil(reserve + disk.usedBytes * world.random.pick([1, 1.15, 1.4]));
    if (world.random.below(2) === 0) disk.isFull = true;
    else disk.foreignBytes = disk.capacityBytes - room;
  },
};

/** These destroy what a node holds. */
export const LOSSES = {
  async wipe(world, node) {
    world.darken(node);
    world.disks.delete(node);
    world.wiped.add(node);
    if (world.random.below(3) > 0) await world.revive(node);
  },
  'failed fsync'(world, node) {
    const failing = world.random.pick([/^sync$/, /sync/, /sync|write|rename|remove|punch/]);
    Object.assign(world.disk(node), { failing, failsOneIn: world.random.pick([1, 3, 10]) });
  },
  'bit rot'(world, node) {
    const files = [...world.disk(node).walk()].filter(
      ([path, file]) => /\/(pools|containers)\//.test(path) && file.length > 0,
    );
    const count = world.random.pick([1, Math.ceil(files.length / 4), files.length]);
    for (const [path, file] of world.random.sample(files, Math.min(count, files.length)))
      spoil(world, node, path, file, files);
    world.needsScrub = true;
    world.rotten.add(node);
  },
};

function spoil(world, node, path, file, files) {
  const { random } = world;
  const how = random.pick(['flip', 'flip', 'flip', 'flip', 'cut short', 'remove', 'misdirect']);
  if (how === 'flip') file.data[random.below(world.usedLength(path, file))] ^= 1 << random.below(8);
  else if (how === 'cut short') file.resize(random.below(world.usedLength(path, file)));
  else if (how === 'misdirect') random.pick(files)[1].data.copy(file.data, 0, 0, file.length);
  else {
    const directory = world.disk(node).find(dirname(path));
    directory.change([basename(path)]);
    directory.synced.delete(basename(path));
  }
}

/** These are no fault of a storage node, and may come beside anything. */
export const DISTURBANCES = {
  'API server down': (world) => void (world.store.down = true),
  'lost and late API calls'(world) {
    const fates = ['lose', 'late', 'refuse', ...Array(world.random.pick([3, 12]))];
    world.store.onCall = (_, verb) => (/get|list/.test(verb) ? undefined : world.random.pick(fates));
  },
  'stale placements'(world) {
    const stale = world.hosts().filter(() => world.random.below(2) === 0);
    world.store.isStale = ({ host }, kind) => kind === ErasurePlacement && stale.includes(host);
  },
  'a wrong clock'(world) {
    const { random, controller, tenant, agents } = world;
    const process = random.pick([controller, controller, tenant.engine.process, random.pick([...agents.values()])]);
    process.clockOffsetMs = random.pick([-1, 1]) * random.pick([90_000, 3_600_000, 200 * 86_400_000]);
  },
  'a hostile agent'(world) {
    const { name } = world.random.pick(world.nodes);
    const { tenure } = world.tenant.engine.parts.ownership;
    if (world.forger || !world.agents.get(name).alive || !(shardOn(world, name)?.view.placement.format >= 2)) return;
    // One that has not heard of format 2 yet still believes any other.
    if (world.shape.storage === 'format 2')
      world.forger = forgeLists(world, name, ['agent'], world.random.pick(['deleted', 'emptied']));
    const journal = world.tenant.engine.parts.journal.replicas.map(({ member }) => member);
    world.mustNotFail(askTheWorst(world, name, { id: tenure.id, journal }));
  },
  'new leader': (world) => world.lead(),
  'two leaders'(world) {
    world.rivals.push(world.controller);
    if (world.random.below(2) === 0) world.routes.cut(API_HOST, world.controller.host);
    world.controller = world.startController(`controller-${world.rivals.length}`);
  },
  "the engine's disk fails"(world) {
    const disk = world.disk(world.tenant.host);
    if (world.random.below(2) === 0) disk.isFull = true;
    else Object.assign(disk, { failing: /sync|write/, failsOneIn: 3 });
  },
};

/** These set slots moving. */
export const CHANGES = {
  async growth(world) {
    const { zone } = world.random.pick(world.nodes);
    await world.add(`${zone}-n${world.zone(zone).length}`, zone);
  },
  'a larger disk': (world) => void (world.disk(world.random.pick(world.nodes).name).capacityBytes *= 3),
  evacuation: (world) =>
    update(world.store, ErasureNode, world.random.pick(world.nodes).name, (node) => annotated(node, EVACUATE, 'true')),
};
