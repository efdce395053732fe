// One seed's history: rounds of load and faults, after each of which the pool must become whole.
import assert from 'node:assert/strict';
import { requestScrub } from '../../src/admin/maintenance.js';
import { deleteVolume } from '../../src/admin/volumes.js';
import { ErasurePool } from '../../src/crds/pool.js';
import { COMPRESSIONS, ErasureVolume } from '../../src/crds/volume.js';
import { deleteObject } from '../../src/objects/objects.js';
import { range } from '../../src/system/collections.js';
import { FAULT_CODES, faultOf, ignoring, isFault } from '../../src/system/fault.js';
import { setCompression } from '../../src/volume/requests.js';
import { LEASE_MS } from '../support/simulated-pool.js';
import { Archive } from './archive.js';
import { flawsOf, isJournalWhole } from './audit.js';
import { dare } from './dare.js';
import { CHANGES, DISTURBANCES, LOSSES, OUTAGES } from './faults.js';
import { blocksAfterRestart } from './restart-view.js';
import { restoreResources } from './restore.js';
import { Tenant } from './tenant.js';
import { World } from './world.js';

const ROUNDS = 2;
const PATIENCE_MS = 300_000;
const MOMENTS = ['write', 'read', 'holds', 'publish', 'journal.append', 'journal.replace'];

async function strike(world, table, node) {
  const name = world.random.pick(Object.keys(table));
  world.note(`${name} ${node ?? ''}`);
  world.count(name);
  if (world.maxFormat === 2 && world.files(/\/blocks\//).length > 0) world.count('faults during a migration');
  if (table === LOSSES) for (const work of workUnderWay(world)) world.count(`losses during ${work}`);
  await table[name](world, node);
}

function workUnderWay({ tenant, client, nowMs, repairedAtMs }) {
  const { checkpointer, parts } = tenant.engine;
  const { index } = parts.map;
  const signs = {
    repair: nowMs - repairedAtMs < 20,
    rebalancing: client.agents.view.placement.moves.length > 0,
    compaction: parts.map.trackers.size > 0 || index.emptiedBytes > 0,
    'a merge': index.merging?.length > 0 || index.isTidied,
    'snapshot deletion': checkpointer.snapshots.some(({ name }) => !tenant.snapshots.resources.has(name)),
  };
  return Object.keys(signs).filter((work) => signs[work]);
}

/** Every machine loses power at once. The nodes that ran come back together, and before their clients. */
async function blackout(world) {
  await world.tenant.starting;
  world.count('blackouts');
  world.note('blackout');
  const running = world.nodes.map(({ name }) => name).filter((node) => world.agents.get(node).alive);
  world.tenant.checkDeposed();
  world.tenant.engine.process.kill();
  world.tenant.loseHost();
  world.archive.process?.kill();
  world.cutPower(...running);
  await Promise.all(running.map((node) => world.revive(node)));
  await world.tenant.start();
}

/**
 * In a storm, outages strike anywhere. Otherwise a zone, or as many nodes as the pool survives, may suffer anything,
 * and the rest is left alone: a write that went round one zone has no margin for the loss of another.
 */
async function strikeNodes(world, victims, isStorm) {
  const { random } = world;
  let isRepairDue = false;
  for (let step = 2 + random.below(5); step > 0; step--) {
    if (isRepairDue && random.below(2) === 0) await world.atMessage(undefined, ['repair'], 6, 6000);
    else await world.atMessage(undefined, MOMENTS, 30, random.pick([10, 1000, 4000]));
    const table = random.pick([DISTURBANCES, OUTAGES, ...(isStorm ? [OUTAGES] : [LOSSES, LOSSES])]);
    isRepairDue ||= table === LOSSES;
    if (table === DISTURBANCES) await strike(world, table);
    else {
      const struck = random.sample(victims, random.pick([1, victims.length, 1 + random.below(victims.length)]));
      await Promise.all(struck.map((node) => strike(world, table, node)));
    }
  }
  await world.sleep(random.pick([0, 1000, 1000, 20_000]));
}

/** What users do meanwhile. It may have to wait for the faults to end. */
async function useVolume(world, isOver) {
  const { random, tenant } = world;
  const { snapshots } = tenant;
  while (!isOver()) {
    await world.sleep(random.pick([100, 1500, 3000]));
    const action = random.pick([
      'hand over',
      'hand over',
      'checkpoint',
      'checkpoint',
      'snapshot',
      'forget',
      'recompress',
      'blackout',
    ]);
    if (isOver()) return;
    if (action === 'hand over') await tenant.handOver();
    else if (action === 'checkpoint') tenant.engine.checkpointer.checkpoint().catch(ignoring(...FAULT_CODES));
    else if (action === 'snapshot' && snapshots.all.length < 2) await snapshots.ask();
    else if (action === 'forget' && snapshots.all.length > 0) await snapshots.delete(random.pick(snapshots.all));
    else if (action === 'recompress')
      await setCompression(world.user, tenant.name, random.pick(COMPRESSIONS)).catch(ignoring(...FAULT_CODES));
    else if (action === 'blackout' && random.below(2) === 0) await blackout(world);
  }
}

async function useArchive(world, isOver) {
  while (!isOver()) {
    await world.archive.act();
    await world.sleep(world.random.pick([500, 5000]));
  }
}

/** With a zone and the API server both down, a volume that is open goes on. */
async function expectService(world, zone) {
  const { tenant, random } = world;
  world.count('zones lost with the API server');
  world.store.down = true;
  world.controller.freeze();
  for (const node of zone) await OUTAGES[random.pick(['freeze', 'power cut'])](world, node);
  await world.sleep(random.below(3000));
  await tenant.load.stop();
  if (random.below(2) === 0) {
    tenant.engine.process.kill();
    await Promise.race([
      tenant.start(),
      world.sleep(60_000).then(() => (world.store.down ? assert.fail('no restart') : 0)),
    ]);
  } else tenant.resume();
  await world.sleep(2000);
  await tenant.load.stop();
  tenant.resume();
  world.controller.thaw();
}

async function round(world) {
  const { random, tenant } = world;
  const names = world.nodes.map(({ name }) => name);
  const zone = world.zone(random.pick(world.nodes).zone);
  const kind = random.pick([
    'storm',
    'storm',
    'zone',
    'zone',
    'nodes',
    'nodes',
    'nodes',
    'service',
    'dare',
    'dare',
    'restore',
  ]);
  world.note(`a round: ${kind}`);
  if (kind === 'service') await expectService(world, zone);
  else if (kind === 'restore') await restoreResources(world);
  else if (kind === 'dare') {
    if (random.below(3) === 0) await strike(world, CHANGES);
    await dare(world);
  } else {
    if (random.below(3) === 0) await strike(world, CHANGES);
    const victims = { storm: names, zone, nodes: random.sample(names, world.shape.nodesSurvived) }[kind];
    let isOver = false;
    if (random.below(4) > 0) world.after(random.below(3000), () => isOver || world.upgrade());
    const users = Promise.all([useVolume, useArchive].map((use) => use(world, () => isOver)));
    world.mustNotFail(users);
    await strikeNodes(world, victims, kind === 'storm');
    isOver = true;
    await world.mend();
    await users;
  }
  await heal(world);
  tenant.checkDeposed();
}

function countMapShapes(world) {
  const { tables = [], metadata, earlier, start } = world.tenant.engine.parts.map.index;
  if (metadata?.state.mapLevels.filter(({ records }) => records > 0).length > 1) world.count('maps of several levels');
  if (metadata?.nodes.root) world.count('trees with stored nodes');
  if (earlier?.snapshots.length > 0) world.count('snapshots kept through a migration');
  if (start?.origin) world.count('clones that read through their origin');
  if (metadata?.ownSegments.savedBytes > 0) world.count('compressed volumes');
  if (world.tenant.engine.parts.throttle.paidAtMs > 0) world.count('throttled writers');
  if (tables.length > 2) world.count('maps of three or more tables');
  if (tables.some(({ parts }) => parts.length > 1)) world.count('tables of several parts');
  if (tables.some(({ parts }) => parts.some(({ extents }) => extents > 512))) world.count('parts of several blocks');
}

async function heal(world) {
  const { tenant } = world;
  world.note('the faults are over');
  await world.mend();
  await world.sleep(1000);
  await tenant.starting;
  await tenant.load.stop();
  if (world.needsScrub) {
    // A scrub passes over stripes that no live list has yet.
    await tenant.engine.checkpointer.checkpoint();
    await world.sleep(3000);
    await requestScrub(world.user, 'main');
    const { annotations } = (await world.store.get(ErasurePool, 'main')).metadata;
    const isDone = async () => Object.values(annotations).includes((await world.poolStatus()).scrub?.request);
    await world.within(PATIENCE_MS, 'the scrub never ended', isDone, 1000);
    world.needsScrub = false;
  }
  let [flaws, tries] = [[], 0];
  const isWhole = async () => {
    const { checkpointer } = tenant.engine;
    countMapShapes(world);
    if (checkpointer.isDirty || tries++ % 10 === 0) await checkpointer.checkpoint();
    await world.sleep(1000);
    flaws = await flawsOf(world).catch((error) => [faultOf(error).message]);
    if (flaws.length === 0 && (await world.inspect()).health !== 'Healthy') flaws.push('status is not Healthy');
    if (!isJournalWhole(world)) flaws.unshift('the journal lacks a member');
    if (!tenant.snapshots.all.every(tenant.snapshots.isReady)) flaws.unshift('a snapshot has not been taken');
    return flaws.length === 0;
  };
  await world.within(PATIENCE_MS, () => `the pool never became whole: ${flaws.slice(0, 6).join(', ')}`, isWhole, 1000);
  const { device } = tenant.engine;
  assert.ok((await device.read(0, device.size)).equals(tenant.model.bytes), 'the volume has wrong bytes');
  await world.archive.checkAll();
  world.secrecy?.check();
  tenant.resume();
}

/** Every disk gives read errors for a moment, which is more than the code could make up. */
async function expectPatience(world) {
  const { tenant } = world;
  await tenant.load.stop();
  await tenant.engine.checkpointer.checkpoint();
  world.count('read errors on every disk');
  const disks = world.nodes.map(({ name }) => world.disk(name));
  for (const disk of disks) disk.failing = /^read$/;
  const mended = world.sleep(1500).then(() => disks.forEach((disk) => disk.mend()));
  const { device } = tenant.engine;
  assert.ok((await device.read(0, device.size)).equals(tenant.model.bytes), 'the volume has wrong bytes');
  await mended;
  // An agent that could not read its disk's id takes the disk up again at its next check.
  await world.sleep(world.agentLeaseMs);
}

async function withinLimits(world) {
  const { tenant, random, archive } = world;
  for (let left = ROUNDS; left > 0; left--) {
    await round(world);
    if (left > 1 && random.below(3) === 0) await tenant.branch();
  }
  if (random.below(6) === 0) await expectPatience(world);
  await tenant.release(false);
  tenant.engine = undefined;
  for (const snapshot of tenant.snapshots.all) await tenant.snapshots.verify(snapshot);
  // All at once, as when a namespace is deleted.
  await Promise.all([
    deleteVolume(world.user, tenant.name, LEASE_MS),
    ...tenant.snapshots.all.map((each) => world.sleep(random.below(60)).then(() => tenant.snapshots.delete(each))),
  ]);
  for (const name of archive.contents.keys()) await deleteObject(world.client, name).catch(ignoring('NotFound'));
  let left;
  const isEmpty = async () => {
    const volumes = (await world.store.list(ErasureVolume)).map(({ metadata }) => metadata.name);
    const journals = world.files(/\/journals\//).filter(({ node }) => world.isTended(node));
    const blocks = await blocksAfterRestart(world);
    left = [...volumes, ...blocks.keys(), ...journals.map(({ node, path }) => `${node}:${path}`)];
    return left.length === 0;
  };
  await world.within(PATIENCE_MS, () => `these outlived their owner: ${left.slice(0, 6).join(', ')}`, isEmpty, 500);
}

/** More is destroyed than any code survives. Whatever can still be read must be right. */
async function pastLimits(world) {
  const { tenant, random, archive } = world;
  world.isPastLimit = true;
  for (let puts = 0; puts < 2; puts++) await archive.act('put');
  await world.sleep(random.pick([1000, 8000]));
  world.upgrade();
  await tenant.load.stop();
  // Otherwise most of a small volume is a trickle, which the engine still has in memory.
  await tenant.scatter();
  if (random.below(4) > 0) await tenant.engine.checkpointer.checkpoint();
  await tenant.engine.device.flush().then(tenant.model.flush());
  const restarts = random.below(2) === 0;
  if (restarts) tenant.loseHost();
  for (const { name } of random.sample(world.nodes, 2 + random.below(world.nodes.length - 1)))
    await LOSSES[random.pick(['wipe', 'bit rot', 'bit rot'])](world, name);
  await world.mend();
  await world.sleep(random.pick([0, 15_000]));
  const engine = restarts ? await world.open(tenant.name, tenant.host).catch(faultOf) : tenant.engine;
  if (isFault(engine)) world.count('volumes refused past the limit');
  else {
    const read = async (page) => {
      const found = await Promise.race([engine.device.read(page * 4096, 4096).catch(faultOf), world.sleep(45_000)]);
      if (Buffer.isBuffer(found)) assert.ok(found.equals(tenant.model.page(page)), `page ${page} has wrong bytes`);
      world.count(`pages ${Buffer.isBuffer(found) ? 'read' : found ? 'refused' : 'waited for'} past the limit`);
    };
    const pages = range(engine.device.size / 4096);
    await Promise.all(random.sample(pages, Math.min(96, pages.length)).map(read));
  }
  for (const name of archive.contents.keys())
    if (await archive.check(world.client, name)) world.count('objects refused past the limit');
}

/** Resolves with the world as the seed left it. An error has the world too. */
export async function runHistory(seed, { pastLimit = false, onWorld } = {}) {
  const world = new World(seed);
  onWorld?.(world);
  const history = async () => {
    const { sizes, spec, volumeBytes, name } = world.shape;
    world.note(
      `${name} on ${sizes.join('+')} nodes: ${JSON.stringify([spec, world.shape.tuning, world.shape.storage, world.containerLimits, world.memoryBytes, world.shape.cache])}`,
    );
    world.count(name);
    world.count(world.shape.storage);
    await world.start(sizes, spec);
    await world.create('v', volumeBytes);
    Object.assign(world, { tenant: new Tenant(world), archive: new Archive(world) });
    await world.tenant.start();
    if (world.shape.isLarge) {
      await world.tenant.load.stop();
      await world.tenant.scatter();
      world.tenant.resume();
    }
    await (pastLimit ? pastLimits : withinLimits)(world);
  };
  await world.run(() => Promise.race([history(), world.failure]));
  return world;
}
