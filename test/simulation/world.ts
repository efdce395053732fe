// A simulated pool with the means to strike it at chosen moments, and to mend it.
import assert from 'node:assert/strict';
import { readCacheFor } from '../../src/volume/cache/read-cache.js';
import { SimulatedPool } from '../support/simulated-pool.js';
import { API_HOST } from '../support/simulated-store.js';
import { dropsRoot, ENTRIES_AT, SYNCED_AT } from './audit.js';
import { Secrecy } from './secrecy.js';
import { pickShape } from './shape.js';

export class World extends SimulatedPool {
  agentLeaseMs = 9000;
  shape = pickShape(this.random);
  maxFormat = this.shape.storage === 'format 2' ? 2 : 1;
  containerLimits = this.shape.containerLimits;
  memoryBytes = this.shape.memoryBytes;
  /** How often each thing happened. */
  counts = {};
  /** Controllers that have been replaced, and do not know it. */
  rivals = [];
  needsScrub = false;
  /** The nodes that have suffered bit rot, and those that have lost a disk. */
  rotten = new Set();
  wiped = new Set();
  /** When a block was last rebuilt or moved. */
  repairedAtMs = -Infinity;
  traps = new Set();
  /** How often the world has been mended. */
  mendings = 0;
  failure = new Promise((_, reject) => (this.fail = reject));

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  mustNotFail = (work) => void work.catch(this.fail);

  hosts = () => [...new Set([API_HOST, 'client', this.tenant.host, this.controller.host, ...this.agents.keys()])];

  onFrame = (from, _, { method, params }, body) => {
    if (from === this.tenant?.engine?.process && dropsRoot({ method, params }, body, this.tenant.engine))
      this.fail(new Error('a live list drops the last committed checkpoint'));
    const isRepair = params?.pace === 'repair';
    if (isRepair) this.repairedAtMs = this.nowMs;
    for (const trap of this.traps)
      trap(from, isRepair ? 'repair' : ({ 'lists.push': 'publish', 'read.spans': 'read' }[method] ?? method));
  };

  /** Resolves at one of the next few such messages of a process, or of any, or else when the time is up. */
  atMessage(process, methods, few, withinMs) {
    const wanted = this.random.pick(methods);
    let skip = this.random.below(few);
    return new Promise((resolve) => {
      const spring = () => void (this.traps.delete(trap), resolve());
      const trap = (from, method) => (process ?? from) === from && method === wanted && skip-- === 0 && spring();
      this.traps.add(trap);
      this.after(withinMs, spring);
    });
  }

  /** Waits for something to hold. Where there is a complaint, it must. */
  async within(ms, complaint, holds, everyMs = 100) {
    for (const endMs = this.nowMs + ms; !(await holds()); await this.sleep(everyMs))
      if (this.nowMs > endMs) return assert.ok(!complaint, typeof complaint === 'function' ? complaint() : complaint);
  }

  /** Turns a fault on and off, at a pace of its own, until the world is mended. */
  flap(turn) {
    const { mendings, random } = this;
    const [onMs, offMs] = [random.pick([900, 3000, 15_000]), random.pick([100, 2000])];
    const step = (isOn) => {
      if (this.mendings !== mendings) return;
      turn(isOn);
      this.after(isOn ? onMs : offMs, () => step(!isOn));
    };
    step(true);
  }

  create(name, size, snapshot) {
    const { compression, encrypted } = this.shape;
    return super.create(name, size, snapshot, { compression, encrypted });
  }

  async open(name, host = 'a', options = {}, process = this.spawnEngine(host)) {
    const readCache = await this.cacheOf(process);
    const secrecy = this.shape.encrypted && (this.secrecy ??= new Secrecy(this));
    const engine = await super.open(
      name,
      host,
      { tuning: this.shape.tuning, keyring: secrecy?.keyring(), readCache, ...options },
      process,
    );
    secrecy?.watch(engine);
    return engine;
  }

  /** Its memory is small, so that its file is used too. That may have rotted since the last process had it. */
  async cacheOf({ system, host }) {
    const file = this.disk(host).find('/state/reads-1.cache');
    if (file && this.random.below(2) === 0)
      for (let offset = 0; offset < file.length; offset += 4096) file.data[offset + this.random.below(4096)] ^= 1;
    await system.files.makeDirectory('/state');
    return readCacheFor(system, this.shape.cache, 32 << 10);
  }

  /** A machine that loses power closes no connection. */
  darken(node) {
    if (this.random.below(2) === 0) for (const host of this.hosts()) if (host !== node) this.routes.cut(node, host);
    this.cutPower(node);
  }

  /** An agent that cannot start, or is killed while it does, stays down. */
  async revive(node) {
    if (this.agents.get(node).alive) return;
    this.routes.mend(node);
    const booting = this.boot(node);
    const process = this.agents.get(node);
    await Promise.race([booting.catch(() => process.kill()), process.death]);
  }

  /** Leaves a replaced owner running: frozen for a while, cut off from the API server or from some nodes, or not at all. */
  strand(process) {
    const { random, routes } = this;
    const how = random.pick(['frozen', 'uninformed', 'uninformed', 'cut off', 'free']);
    if (how === 'frozen') {
      process.freeze();
      this.after(random.below(5000), () => process.thaw());
    }
    if (how !== 'free') routes.cut(API_HOST, process.host);
    if (how === 'cut off') for (const { name } of this.nodes) if (random.below(2) === 0) routes.cut(process.host, name);
  }

  /** How much of a file holds anything. Past the limit, that leaves out what a journal cannot tell from a torn append. */
  usedLength(path, { data, length }) {
    if (!path.endsWith('/copy') || length <= ENTRIES_AT) return length;
    const end = this.isPastLimit ? ENTRIES_AT + data.readUIntLE(SYNCED_AT, 6) : data.findLastIndex(Boolean) + 1;
    return Math.max(1, Math.min(length, end));
  }

  /** A disk that has been evacuated, and has since lost its copy of the placement, is nobody's to tidy. */
  isTended(node) {
    return !this.rotten.has(node) || this.client.agents.view.placement.disks.some((disk) => disk.node === node);
  }

  /** Lets the pool move to format 2, if this history is to do that. */
  upgrade() {
    if (this.shape.storage !== 'an upgrade' || this.maxFormat === 2) return;
    this.note('the upgrade begins');
    this.maxFormat = 2;
    this.lead();
  }

  async mend() {
    this.mendings++;
    this.forger?.();
    this.forger = undefined;
    for (const [node, disk] of this.disks)
      assert.ok(
        !disk.unmounted.size || !disk.find('/disk').entries.size,
        `${node} wrote where its disk was not mounted`,
      );
    for (const process of this.processes) process.clockOffsetMs = 0;
    Object.assign(this.store, { down: false, onCall: undefined, isStale: undefined });
    for (const disk of this.disks.values()) disk.mend();
    for (const rival of this.rivals) rival.kill();
    for (const agent of this.agents.values()) agent.thaw();
    this.routes.mend();
    await Promise.all(this.nodes.map(({ name }) => this.revive(name)));
  }
}
