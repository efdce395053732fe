// A controller and agents in the test's own process, on real sockets and real files.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { inspectPool } from '../../src/admin/inspect-pool.js';
import { Controller } from '../../src/controller/controller.js';
import { ensureIdentity } from '../../src/controller/pki/certificates.js';
import { Node } from '../../src/crds/core.js';
import { ErasurePool } from '../../src/crds/pool.js';
import { update } from '../../src/crds/store.js';
import { MemoryStore } from '../../src/kube/memory-store.js';
import { getObject } from '../../src/objects/objects.js';
import { putObject } from '../../src/objects/put.js';
import { openPool } from '../../src/pool/client.js';
import { Agent } from '../../src/repair-agent/agent.js';
import { realSystem } from '../../src/system/system.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { nodeNames, sourceOf, specFor, ZONE } from './pools.js';
import { eventually, scratch } from './scratch.js';

export const TIMING = { passMs: 100, settleMs: 1200, firstWaitMs: 5000, surveyMs: 1000, abandonMs: 4500 };

export class TestCluster {
  root = scratch();
  system = realSystem();
  writes = [];
  store = new MemoryStore(
    this.system,
    async (kind, name, resource) => void this.writes.push({ kind: kind.kind, name, resource }),
  );
  agents = new Map();
  ports = new Map();

  static async start(sizes, code, { maxFormat, ...rest } = {}, ready = true) {
    const cluster = new TestCluster();
    onTestFinished(() => cluster.stop());
    const identity = await ensureIdentity(cluster.system.clock, cluster.store);
    const ofAgents = await ensureIdentity(cluster.system.clock, cluster.store, 'agent');
    cluster.network = new TlsNetwork(() => identity);
    cluster.agentNetwork = new TlsNetwork(() => ofAgents);
    for (const { name, zone } of nodeNames(sizes)) await cluster.add(name, zone);
    cluster.controller = new Controller(cluster, TIMING, maxFormat);
    await cluster.store.create(ErasurePool, {
      metadata: { name: 'main' },
      spec: specFor(code, { blockSize: '64Ki', ...rest }),
    });
    if (ready) await cluster.open();
    return cluster;
  }

  async open() {
    await eventually(() => this.reason('Ready')).toBe('Ready');
    this.client = await openPool(this);
  }

  get placement() {
    return this.client.agents.view.placement;
  }

  disk = (node) => join(this.root, node);
  zone = (zone) => [...this.ports.keys()].filter((name) => name.startsWith(`${zone}-`));
  status = async () => (await this.store.get(ErasurePool, 'main'))?.status;
  condition = async (type) => (await this.status())?.conditions.find((each) => each.type === type);
  reason = async (type) => (await this.condition(type))?.reason;
  inspect = () => inspectPool(this.client);
  holders = () => new Set([...this.placement.loads().keys()].map(({ node }) => node));
  put = (name, content, options) => putObject(this.client, name, sourceOf(content), options);
  edit = (change) =>
    update(this.store, ErasurePool, 'main', (pool) => ({
      ...pool,
      spec: specFor(pool.spec.code, { ...pool.spec, ...change }),
    }));

  label(name, zone) {
    return update(this.store, Node, name, (node) => ({
      metadata: { name, ...node?.metadata, labels: zone ? { [ZONE]: zone } : {} },
    }));
  }

  async add(name, zone, disks) {
    await this.label(name, zone);
    await this.boot(name, disks);
  }

  async boot(node, disks = [this.disk(node)]) {
    for (const disk of disks) mkdirSync(disk, { recursive: true });
    const agent = await Agent.start(
      { system: this.system, store: this.store, network: this.agentNetwork },
      { node, disks, host: '127.0.0.1', port: 0, leaseMs: 3000 },
    );
    this.agents.set(node, agent);
    this.ports.set(node, agent.port);
    // It has a new port, and until the client hears of that the node is still down.
    const address = () => this.client?.agents.view.addressOf(node) ?? `127.0.0.1:${agent.port}`;
    await vi.waitFor(() => expect(address()).toBe(`127.0.0.1:${agent.port}`), { timeout: 60_000, interval: 10 });
  }

  async halt(...nodes) {
    await Promise.all(nodes.map((node) => this.agents.get(node)?.stop()));
    for (const node of nodes) this.agents.delete(node);
  }

  async wipe(...nodes) {
    await this.halt(...nodes);
    for (const node of nodes) rmSync(this.disk(node), { recursive: true });
    await Promise.all(nodes.map((node) => this.boot(node)));
  }

  async get(name, options) {
    const parts = [];
    await getObject(this.client, name, { write: async (buffers) => void parts.push(...buffers) }, options);
    return Buffer.concat(parts);
  }

  /** Waits until nothing is missing, out of reach or on the move. */
  async healed() {
    let survey;
    await eventually(async () => {
      survey = await this.inspect();
      return [survey.missingBlocks, survey.unreachable, survey.placement.moves.length];
    }).toEqual([0, [], 0]);
    return survey;
  }

  async stop() {
    await Promise.all([this.client?.close(), this.controller?.stop(), this.halt(...this.agents.keys())]);
  }
}
