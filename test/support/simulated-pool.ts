// The real controller, agents and engine, in a simulation.
import assert from 'node:assert/strict';
import { inspectPool } from '../../src/admin/inspect-pool.js';
import { createVolume } from '../../src/admin/volumes.js';
import { Controller } from '../../src/controller/controller.js';
import { Node } from '../../src/crds/core.js';
import { annotated } from '../../src/crds/kind.js';
import { ErasurePool } from '../../src/crds/pool.js';
import { update } from '../../src/crds/store.js';
import { ErasureVolume } from '../../src/crds/volume.js';
import { MemoryStore } from '../../src/kube/memory-store.js';
import { getObject } from '../../src/objects/objects.js';
import { putObject } from '../../src/objects/put.js';
import { openPool } from '../../src/pool/client.js';
import { Agent } from '../../src/repair-agent/agent.js';
import { poll } from '../../src/system/clock.js';
import { commonsOf } from '../../src/volume/commons.js';
import { openVolume } from '../../src/volume/open.js';
import { nodeNames, sourceOf, specFor, ZONE } from './pools.js';
import { blocksOf } from './simulated-blocks.js';
import { API_HOST } from './simulated-store.js';
import { Process, Simulation } from './simulation.js';

const TIMING = { passMs: 1000, settleMs: 2000, firstWaitMs: 10_000, surveyMs: 15_000, abandonMs: 60_000 };
export const LEASE_MS = 6000;

export class SimulatedPool extends Simulation {
  agentLeaseMs = 30_000;
  /** For the controllers and the agents that start from now on. */
  maxFormat;
  containerLimits;
  /** If set, volumes are opened as a node's engine does it, and those of one process share this much. */
  memoryBytes;
  /** The disks of each node that has others than /disk. */
  diskPaths = new Map();
  /** By node: its process, and the Agent in it. */
  agents = new Map();
  running = new Map();
  nodes = [];
  processes = [];
  store = new MemoryStore(new Process(this, API_HOST).system);
  user = this.spawn('user');

  spawn(host) {
    this.processes.push(new Process(this, host, this.store));
    return this.processes.at(-1);
  }

  spawnEngine = (host) => Object.assign(this.spawn(host), { role: 'engine' });

  async start(sizes, spec) {
    for (const { name, zone } of nodeNames(sizes)) await this.add(name, zone);
    await this.store.create(ErasurePool, { metadata: { name: 'main' }, spec });
    this.lead();
    await this.connect();
  }

  lead() {
    this.controller?.kill();
    this.controller = this.startController('controller');
  }

  startController(host) {
    const process = this.spawn(host);
    const { cache, surveyOf } = new Controller(process, TIMING, this.maxFormat);
    return Object.assign(process, { cache, surveyOf });
  }

  async connect() {
    await this.until(async () => (await this.poolStatus())?.health);
    this.client = await openPool(this.user);
  }

  async add(name, zone) {
    await this.store.create(Node, { metadata: { name, labels: { [ZONE]: zone } } });
    await this.boot(name);
    this.nodes.push({ name, zone });
  }

  /** Every machine loses power, and a new cluster is made of these nodes, on an empty store. */
  async loseKubernetes(nodes = this.nodes) {
    for (const process of this.processes) process.kill();
    for (const host of this.disks.keys()) this.cutPower(host);
    this.store = new MemoryStore(new Process(this, API_HOST).system);
    [this.user, this.nodes] = [this.spawn('user'), []];
    for (const { name, zone } of nodes) await this.add(name, zone);
    this.lead();
    await this.sleep(1000);
  }

  async boot(...nodes) {
    for (const node of nodes) {
      const process = Object.assign(this.spawn(node), { role: 'agent' });
      this.agents.set(node, process);
      const disks = this.diskPaths.get(node) ?? ['/disk'];
      for (const path of ['/agent', ...disks])
        if (!this.disk(node).find(path)) await process.system.files.makeDirectory(path);
      await process.system.files.syncDirectory('/');
      const options = {
        node,
        disks,
        host: node,
        port: 1,
        leaseMs: this.agentLeaseMs,
        containerLimits: this.containerLimits,
      };
      this.running.set(node, await Agent.start(process, { ...options, stateDir: '/agent', systemDevices: ['system'] }));
    }
  }

  cutPower(...nodes) {
    for (const node of nodes) {
      this.agents.get(node)?.kill();
      this.disk(node).cutPower(this.random);
    }
  }

  async wipe(...nodes) {
    this.cutPower(...nodes);
    for (const node of nodes) this.disks.delete(node);
    await this.boot(...nodes);
  }

  zone = (zone) => this.nodes.filter((node) => node.zone === zone).map(({ name }) => name);
  poolStatus = async () => (await this.store.get(ErasurePool, 'main'))?.status;
  condition = async (type) => (await this.poolStatus())?.conditions.find((each) => each.type === type);
  annotate = (key, value) => update(this.store, ErasurePool, 'main', (pool) => annotated(pool, key, value));
  put = (name, content) => putObject(this.client, name, sourceOf(content));
  blocksOn = (node) => this.blocks([node]);

  async get(name) {
    const parts = [];
    await getObject(this.client, name, { write: async (buffers) => void parts.push(...buffers) });
    return Buffer.concat(parts);
  }

  inspect = () => inspectPool(this.client);
  status = async (name = 'v') => (await this.store.get(ErasureVolume, name)).status;
  members = async (name) =>
    (await this.status(name)).journal.map(({ disk }) => this.client.agents.view.placement.disk(disk)?.node);

  create(name, size, snapshot, spec) {
    return createVolume(this.user, name, { pool: 'main', size, snapshot, ...spec });
  }

  files(pattern) {
    return this.nodes.flatMap(({ name }) =>
      [...this.disk(name).walk()]
        .filter(([path]) => pattern.test(path))
        .map(([path, file]) => ({ node: name, path, file })),
    );
  }

  /** Each has the path that it has, or would have, in format 1. Its `file` has its header and its data. */
  blocks(nodes = this.nodes.map(({ name }) => name)) {
    return nodes.flatMap((node) => blocksOf(this.disk(node)).map((block) => ({ node, ...block })));
  }

  /** Takes a block from a running agent's disk. */
  loseBlock({ node, path }) {
    const { owner, run, seq, slot } = /(?<owner>\w+)\/(?<run>\w+)-\d+\/(?<seq>\d+)\.(?<slot>\d+)$/.exec(path).groups;
    const [{ shard }] = this.running.get(node).maintenances.values();
    const store = shard.stores().find(({ disk }) => path.startsWith(`${disk.path}/`));
    return store.remove({ stripe: { owner, run, seq: Number(seq) }, slot: Number(slot) });
  }

  storedBytes = () => this.blocks().reduce((total, { file }) => total + file.length, 0);

  /** Starts a process on the host, and in it the engine. */
  async open(name, host = 'a', options = {}, process = this.spawnEngine(host)) {
    await process.system.files.makeDirectory('/state');
    await process.system.files.syncDirectory('/');
    const state = { directory: '/state', boot: String(this.disk(host).boot) };
    const { memoryBytes } = this;
    const commons =
      memoryBytes && (process.commons ??= commonsOf(process, { node: host, leaseMs: LEASE_MS, memoryBytes }));
    const cluster = commons ? commons.cluster : process;
    const engine = await openVolume(cluster, name, {
      node: host,
      leaseMs: LEASE_MS,
      state,
      ...commons?.options,
      ...options,
    });
    return Object.assign(engine, { process });
  }

  async until(holds, forMs = 300_000) {
    const held = await poll(this.user.system.clock, { everyMs: 500, forMs }, async () => Boolean(await holds()));
    if (!held) assert.fail(`it never held that ${holds}\n${this.logs.slice(-8).join('\n')}`);
  }

  healed() {
    return this.until(async () => {
      const { missingBlocks, unreachable, placement } = await this.inspect();
      return missingBlocks + unreachable.length + placement.moves.length === 0;
    });
  }
}

/** Runs the scenario on a pool of 6-of-12 that has a volume named v. `volume` is added to its spec. */
export function simulate({ seed = 1, sizes = [2, 2, 2], size = '4Mi', maxFormat, volume, ...spec }, scenario) {
  const pool = Object.assign(new SimulatedPool(seed), { maxFormat });
  return pool.run(async () => {
    const maxBlocksPerNode = Math.ceil(4 / Math.min(...sizes));
    await pool.start(
      sizes,
      specFor({ zones: 3 }, { blockSize: '32Ki', maxBlocksPerNode, repair: { after: '1h' }, ...spec }),
    );
    await pool.create('v', size, undefined, volume);
    await scenario(pool);
  });
}

export const pageOf = (byte) => Buffer.alloc(4096, byte);

/** Writes and flushes a page of one byte. */
export async function commit({ device }, page, byte) {
  await device.write(page * 4096, pageOf(byte));
  await device.flush();
}

/** The first byte of each of the first pages. */
export async function bytesAt({ device }, pages) {
  const data = await device.read(0, pages * 4096);
  return Array.from({ length: pages }, (_, page) => data[page * 4096]);
}
