// A volume's life: its owners come and go in every way, and none may lose what the last one promised.
import assert from 'node:assert/strict';
import { deleteVolume } from '../../src/admin/volumes.js';
import { ErasureVolume } from '../../src/crds/volume.js';
import { FAULT_CODES, faultOf, ignoring, isFault } from '../../src/system/fault.js';
import { mixedBytes } from '../support/contents.js';
import { DiskModel } from '../support/disk-model.js';
import { LEASE_MS } from '../support/simulated-pool.js';
import { Load, readAsServer } from './load.js';
import { Snapshots } from './snapshots.js';

const PHASES = ['write', 'journal.append', 'journal.append', 'journal.replace', 'journal.fence', 'publish'];

export class Tenant {
  name = 'v';
  hosts = 0;
  /** Owners that were replaced while they ran: what they acknowledge from now on, their successor must have had. */
  deposed = [];
  /** Whether the next owner must have every acknowledged write, and not only the flushed ones. */
  keepsAcknowledged = false;

  constructor(world) {
    this.world = world;
    this.model = new DiskModel(world.shape.volumeBytes);
    this.snapshots = new Snapshots(world, this);
    const { items } = world.store.watch(ErasureVolume, () => this.follow(items.get(this.name)?.status));
  }

  /** The controller takes a silent owner's volume if its journal is at risk. Then only flushed writes are promised. */
  follow(status) {
    if (status?.owner?.yields) this.upkeepAtEpoch = status.epoch;
    if (!status?.owner?.brief || status.owner.yields || status.epoch === this.takenAtEpoch) return;
    [this.takenAtEpoch, this.keepsAcknowledged] = [status.epoch, false];
    const { engine, world } = this;
    if (engine && !engine.parts.context.signal.aborted)
      world.count(`volumes taken from a ${engine.process.alive ? 'silent' : 'dead'} owner`);
    if (this.starting) this.opening?.kill();
    else if (engine?.process.alive) {
      engine.process.kill();
      world.mustNotFail(this.start());
    }
  }

  /** Writes every other page, which gives the map an extent for each. */
  async scatter() {
    const { model, engine, world } = this;
    for (let offset = 0; offset < model.bytes.length; offset += 8192) {
      const data = mixedBytes(world.random, 4096);
      const acknowledge = model.write(offset, data);
      await engine.device.write(offset, data).then(acknowledge);
    }
  }

  get host() {
    return `h${this.hosts}`;
  }

  /** Tries until it can, as a kubelet does. Some tries are killed half way. */
  async open(options = {}) {
    const { world } = this;
    for (let attempt = 0; ; attempt++) {
      const process = (this.opening = world.spawn(this.host));
      const killed = attempt < 2 && world.random.below(4) === 0 ? [world.atMessage(process, PHASES, 6, 3000)] : [];
      const opened = world.open(this.name, this.host, options, process).catch(faultOf);
      const engine = await Promise.race([opened, process.death, ...killed]);
      if (engine && !isFault(engine) && process.alive) return (this.engine = engine);
      process.kill();
      world.note(`${this.name} was not opened: ${engine?.message ?? 'killed'}`);
      world.count(engine ? 'openings refused' : 'openings killed');
      assert.ok(attempt < 100, `${this.name} cannot be opened: ${engine?.message}`);
      await world.sleep(engine ? 1500 : 0);
    }
  }

  /** Opens the volume, checks all of it, and loads it. */
  start(options) {
    return (this.starting ??= this.openAndCheck(options).finally(() => (this.starting = undefined)));
  }

  async openAndCheck(options) {
    const { world, model } = this;
    // The new owner may take these before it has been read, and so without the unflushed writes that a crash has cost.
    const unfinished = this.snapshots.unfinished();
    let found;
    while (!found) {
      const { device, process } = await this.open(options);
      found = await Promise.race([readAsServer(device, 0, model.bytes.length), process.death]);
    }
    if (this.load?.isReplaced) {
      this.deposed.push({ load: this.load, found });
      this.model = new DiskModel(found.length);
      found.copy(this.model.bytes);
    } else model.settle(found, this.keepsAcknowledged);
    this.keepsAcknowledged = true;
    this.snapshots.saw(0, found.length, this.model, unfinished);
    this.resume();
    world.count('openings checked');
  }

  resume() {
    this.load = new Load(this.world, this.engine, this.model, (...change) => this.snapshots.saw(...change));
    this.world.mustNotFail(this.load.done);
  }

  loseHost() {
    this.opening.kill();
    this.world.cutPower(this.host);
    this.keepsAcknowledged = false;
  }

  async handOver() {
    await this.starting;
    const { world, engine } = this;
    const { random } = world;
    const how = random.pick(['restart', 'restart', 'reboot', 'move', 'steal', 'steal', 'release']);
    if (random.below(3) === 0) engine.checkpointer.checkpoint().catch(ignoring(...FAULT_CODES));
    // Most crashes come at a message, so in the middle of a seal, a checkpoint or a change of members.
    if (how === 'release') await this.release(random.below(2) === 0).then(() => this.awaitUpkeep());
    else await world.atMessage(engine.process, PHASES, 12, 2000);
    if (this.starting || engine !== this.engine) return this.starting;
    world.count(`owner: ${how}`);
    if (how === 'restart') engine.process.kill();
    else if (how === 'steal') this.depose();
    else if (how !== 'release') this.loseHost();
    if (how === 'move') this.hosts++;
    await this.start({ force: how === 'steal' });
  }

  /** Leaves the volume alone until the controller has begun to compact it, if that is due, and a little longer. */
  async awaitUpkeep() {
    const { world } = this;
    const { status } = (await world.store.get(ErasureVolume, this.name).catch(ignoring(...FAULT_CODES))) ?? {};
    if (!status?.upkeepDue || status.owner) return;
    await world.within(25_000, undefined, () => this.upkeepAtEpoch > status.epoch, 20);
    if (this.upkeepAtEpoch > status.epoch) world.count('released volumes that the controller compacted');
    await world.sleep(world.random.below(world.random.pick([100, 400, 2000])));
  }

  /** The owner goes on, perhaps unable to hear that it has been replaced. */
  depose() {
    const { world, engine, load } = this;
    load.isReplaced = true;
    world.strand(engine.process);
    this.hosts++;
  }

  /** A release that fails or is killed leaves the volume as a crash does. */
  async release(mayBeKilled) {
    const { world, engine, load } = this;
    const { process } = engine;
    load.isOn = false;
    await world.within(5000, undefined, () => load.waiting === 0);
    if (load.waiting === 0) {
      const acknowledge = this.model.flush();
      const killed = mayBeKilled ? [world.atMessage(process, PHASES, 30, world.random.below(100))] : [];
      if (await Promise.race([engine.release().then(() => true, ignoring(...FAULT_CODES)), process.death, ...killed]))
        acknowledge();
    }
    process.kill();
  }

  /** Each deposed owner has had the time to acknowledge whatever it could. */
  checkDeposed() {
    for (const { load, found } of this.deposed.splice(0)) {
      load.engine.process.kill();
      load.model.settle(found, false);
    }
  }

  /** Goes on as a clone of a snapshot, and deletes the original. */
  async branch() {
    const { world, snapshots } = this;
    const snapshot = snapshots.ready().at(-1);
    if (!snapshot) return;
    await this.release(false);
    await this.awaitUpkeep();
    const [original, clone] = [this.name, `of-${snapshot.name}-${world.nowMs.toFixed(0)}`];
    await world.create(clone, this.model.bytes.length, snapshot.name);
    await deleteVolume(world.user, original, LEASE_MS);
    assert.equal(await world.store.get(ErasureVolume, original), undefined);
    this.name = clone;
    const found = await (await this.open()).device.read(0, this.model.bytes.length);
    snapshots.check(snapshot, found);
    this.model = new DiskModel(found.length);
    found.copy(this.model.bytes);
    this.resume();
    world.count('clones that outlived their origin');
  }
}
