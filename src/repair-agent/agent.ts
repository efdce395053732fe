// The repair agent: the process on each storage node that keeps blocks and journal members on the node's disks, serves
// them to clients, and repairs and scrubs them. This file wires the parts together. service.ts answers requests,
// pool-shard.ts holds one pool's state on this node, and maintenance.ts runs that pool's background work.
//
// An acknowledged block or journal entry is synced, so the process may be killed at any moment. A block is deleted only
// when a live list shows it to be dead, or another disk has confirmed a copy. Serving needs no API server.
//
// Only src/daemons starts an Agent. Clients reach it through the methods in src/protocol.
import { setMaxListeners } from 'node:events';
import { ErasureNode, type StorageNode } from '../crds/node.js';
import { ErasurePlacement, NEWEST_FORMAT, type PlacementSpec } from '../crds/placement.js';
import { type RepairCounters } from '../crds/pool-status.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import type { Store, Watch } from '../crds/store.js';
import type { Cluster } from '../pool/client.js';
import { APPEND } from '../protocol/journal-methods.js';
import { sleep } from '../system/clock.js';
import { ensure } from '../system/collections.js';
import { Fault, faultOf, ignoring } from '../system/fault.js';
import type { DiskId, PoolId } from '../system/ids.js';
import { Loop } from '../system/loop.js';
import { tolerating, type System } from '../system/system.js';
import type { JournalEnds } from '../wire/journal-ends.js';
import { addressOf, type Listener, type Network } from '../wire/network.js';
import { Peers } from '../wire/peers.js';
import { Service } from '../wire/server.js';
import { AgentState } from './agent-state.js';
import { DirectBlocks } from './blocks/direct-blocks.js';
import type { DataDisk } from './disk/data-disk.js';
import { DiskSet, type DiskOptions } from './disk/disk-set.js';
import { RightOfWay } from './disk/right-of-way.js';
import { Maintenance } from './maintenance.js';
import { agentPermits } from './permissions.js';
import { readPools, type StoredPool } from './pool-files.js';
import type { ShardHost } from './pool-shard.js';
import { register } from './registration.js';
import { serveBlocks, serveJournals, serveLists, servePoolState } from './service.js';

/** A deleted pool is dropped from memory once no request has named it for this long. */
const RETIRE_MS = 60_000;
/** How long the check of an empty disk waits for this node's ErasureNode to be read. */
const FIRST_WATCH_MS = 2000;

export interface AgentOptions extends Omit<DiskOptions, 'directBlocks'> {
  /** A directory on the machine's own filesystem, for state that must survive a restart or a missing disk. */
  readonly stateDir?: string;
  /** The address at which other nodes reach this agent. */
  readonly host: string;
  /** With 0, the agent reuses its previous port if that is free, and otherwise takes any free port. */
  readonly port: number;
  readonly leaseMs: number;
}

/** One node's agent, with a Maintenance and a PoolShard for each pool that the node takes part in. */
export class Agent implements ShardHost {
  readonly system: System;
  readonly network: Network;
  readonly node: string;
  readonly service: Service;
  readonly peers: Peers;
  readonly directBlocks: DirectBlocks;
  readonly journalEnds: JournalEnds;
  private readonly rightsOfWay = new Map<DiskId, RightOfWay>();
  private readonly stopper = new AbortController();
  readonly stopping: AbortSignal = this.stopper.signal;
  private onAnnounced?: () => void;
  /** Resolves once the ErasureNode has this agent's address. */
  readonly announced = new Promise<void>((resolve) => (this.onAnnounced = resolve));
  /** The disks in use, by path. */
  readonly disks: ReadonlyMap<string, DataDisk>;
  reportedDisks: StorageNode['spec']['disks'] = [];
  private readonly lastWarnings = new Map<string, string>();
  /** By the pool's id. */
  readonly maintenances = new Map<PoolId, Maintenance>();
  private readonly usedAtMs = new WeakMap<Maintenance, number>();
  /** The ids of deleted pools that were dropped from memory. Their records stay on the disks, for a recovery. */
  private readonly retired = new Set<PoolId>();
  private readonly state: AgentState;
  private readonly diskSet: DiskSet;
  /** By pool id: the previous agent process's repair counters, held until this process has the pool's shard. */
  private readonly inheritedCounters = new Map<PoolId, RepairCounters>();
  private readonly store: Store;
  private readonly ownResource: Watch<StorageNode>;
  /** All ErasureNodes. The watch starts only when this agent joins its first pool. */
  private nodes?: Watch<StorageNode>;
  private nodesKnown = false;
  private ownResourceKnown = false;
  private readonly pools;
  private readonly placements;
  private placementsKnown = false;
  private loops: Loop[] = [];
  private listener?: Listener;

  private constructor(
    cluster: Cluster,
    readonly options: AgentOptions,
  ) {
    const { system, network, store } = cluster;
    [this.system, this.network, this.node] = [system, network, options.node];
    setMaxListeners(0, this.stopping);
    this.service = new Service(system, agentPermits);
    this.peers = new Peers(system, network);
    this.directBlocks = new DirectBlocks(network.newBlockTable());
    this.journalEnds = this.directBlocks.table.journalEnds;
    this.journalEnds.mayAppend = (caller) => caller === 'admin' || agentPermits(caller, APPEND.name, {});
    const pools = {
      get: (id: PoolId) => this.markUsed(this.maintenances.get(id)),
      all: () =>
        this.reloadRetiredPools().then(() =>
          [...this.maintenances.values()].map((maintenance) => this.markUsed(maintenance)),
        ),
      adopt: (spec: PlacementSpec) => this.adopt(spec),
    };
    for (const serve of [serveBlocks, serveJournals, serveLists, servePoolState]) serve(this.service, pools);
    this.store = store;
    this.state = new AgentState(system, options.stateDir);
    this.diskSet = new DiskSet(system, { ...options, directBlocks: this.directBlocks }, this.state, {
      seen: () => this.ownResource.items.get(options.node),
      expectSeen: () => this.expectSeen(),
      attach: (disk, stored) => this.attach(disk, stored),
      detach: (disk) => this.maintenances.forEach(({ shard }) => shard.detach(disk)),
      requestRescan: () => this.maintenances.forEach(({ shard }) => shard.requestRescan()),
    });
    this.disks = this.diskSet.present;
    this.ownResource = store.watch(ErasureNode, () => undefined, options.node);
    void this.ownResource.ready.then(() => (this.ownResourceKnown = true));
    this.pools = store.watch(ErasurePool, () => undefined);
    this.placements = store.watch(ErasurePlacement, () => this.followPlacements());
  }

  /** Starts serving what the disks hold, even while the API server is down. */
  static async start(cluster: Cluster, options: AgentOptions): Promise<Agent> {
    const agent = new Agent(cluster, options);
    try {
      await agent.state.load();
      await agent.diskSet.check();
      agent.listener = await agent.listen();
      await agent.saveState();
    } catch (error) {
      await agent.stop();
      throw error;
    }
    const address = addressOf(options.host, agent.listener.port);
    agent.loops = [
      new Loop(cluster.system, 'checking the disks', options.leaseMs / 3, async () => {
        await agent.diskSet.check();
        agent.retireIdlePools();
        await agent.saveState();
      }),
      ...register(cluster, {
        ...options,
        seen: () => agent.ownResource.items.get(options.node),
        resume: (last) => agent.resume(last),
        report: () => agent.report(address),
        announced: () => agent.onAnnounced?.(),
      }),
    ];
    return agent;
  }

  get port(): number {
    return this.listener?.port ?? 0;
  }

  async stop(): Promise<void> {
    this.stopper.abort();
    this.peers.close();
    const parts = [this.ownResource, this.pools, this.placements, ...this.loops, ...this.maintenances.values()];
    await Promise.all([this.listener?.close(), this.nodes?.stop(), ...parts.map((part) => part.stop())]);
    await this.diskSet.close();
  }

  rightOfWayOn(disk: DiskId): RightOfWay {
    const { system, stopping, directBlocks, journalEnds } = this;
    const direct = () => [directBlocks.table.smallReadsOn(disk), journalEnds.appendsOn(disk)];
    return ensure(this.rightsOfWay, disk, () => new RightOfWay(system.clock, stopping, direct));
  }

  addressOf(node: string): string | undefined {
    return this.nodesKnown ? this.nodes?.items.get(node)?.spec.address : this.state.peers.get(node);
  }

  nodeAt(address: string): string | undefined {
    if (!this.nodesKnown) return [...this.state.peers].find(([, each]) => each === address)?.[0];
    for (const { metadata, spec } of this.nodes?.items.values() ?? [])
      if (spec.address === address) return metadata.name;
    return undefined;
  }

  poolResource(id: PoolId): Pool | undefined {
    const placement = [...this.placements.items.values()].find(({ spec }) => spec.poolId === id);
    return placement && this.pools.items.get(placement.metadata.name);
  }

  private followPlacements(): void {
    this.placementsKnown = true;
    for (const { metadata, spec } of this.placements.items.values()) {
      try {
        if (this.maintenances.has(spec.poolId) || spec.nodes.some(({ name }) => name === this.node)) this.adopt(spec);
      } catch (error) {
        this.warnOnce(metadata.name, faultOf(error).message);
      }
    }
  }

  private adopt(spec: PlacementSpec): Maintenance {
    const maintenance = this.maintenanceFor(spec);
    if (this.retired.has(spec.poolId)) void this.reloadRetiredPools();
    else for (const disk of this.disks.values()) maintenance.shard.attach(disk);
    this.passOnCounters();
    return maintenance;
  }

  private maintenanceFor(spec: PlacementSpec): Maintenance {
    if (this.stopping.aborted) throw new Fault('Stopped', 'the agent is stopping');
    this.nodes ??= this.store.watch(ErasureNode, () => (this.nodesKnown = true));
    const maintenance = ensure(
      this.maintenances,
      spec.poolId,
      () => new Maintenance(this, spec, () => this.isWanted(spec.poolId)),
    );
    maintenance.shard.view.adopt(spec);
    return this.markUsed(maintenance);
  }

  /** Whether the pool still has a placement. Until placements have been listed, every pool counts as wanted. */
  private isWanted(poolId: PoolId): boolean {
    return !this.placementsKnown || [...this.placements.items.values()].some(({ spec }) => spec.poolId === poolId);
  }

  private markUsed<T extends Maintenance | undefined>(maintenance: T): T {
    if (maintenance) this.usedAtMs.set(maintenance, this.system.clock.now());
    return maintenance;
  }

  private retireIdlePools(): void {
    for (const [id, maintenance] of this.maintenances) {
      const idleMs = this.system.clock.now() - (this.usedAtMs.get(maintenance) ?? 0);
      if (!maintenance.canRetire || idleMs < RETIRE_MS || this.isWanted(id)) continue;
      this.maintenances.delete(id);
      this.retired.add(id);
      void maintenance.stop();
    }
  }

  /** Reads the retired pools from the disks again. A pool that is still unused is retired again later. */
  private async reloadRetiredPools(): Promise<void> {
    const ids = [...this.retired];
    if (ids.length === 0) return;
    const read = async (disk: DataDisk) => {
      const pools = await disk
        .unlessStalled(readPools(disk))
        .catch(tolerating(disk.system, "reading a disk's pools", 'Unreachable'));
      return (pools ?? []).map((stored) => ({ disk, stored }));
    };
    const found = (await Promise.all([...this.disks.values()].map(read))).flat();
    for (const { disk, stored } of found) {
      if (!ids.includes(stored.placement.poolId) || this.disks.get(disk.path) !== disk) continue;
      try {
        this.maintenanceFor(stored.placement).shard.attach(disk, stored);
      } catch (error) {
        this.warnOnce(disk.path, faultOf(error).message);
      }
    }
    for (const id of ids) {
      this.retired.delete(id);
      for (const disk of this.disks.values()) this.maintenances.get(id)?.shard.attach(disk);
    }
  }

  private attach(disk: DataDisk, pools: readonly StoredPool[]): void {
    for (const stored of pools) this.adopt(stored.placement).shard.attach(disk, stored);
    for (const { shard } of this.maintenances.values()) shard.attach(disk);
  }

  private async expectSeen(): Promise<void> {
    const waiting = new AbortController();
    await Promise.race([this.ownResource.ready, sleep(this.system.clock, FIRST_WATCH_MS, waiting.signal)]);
    waiting.abort();
    if (!this.ownResourceKnown)
      throw new Fault('Unreachable', 'it is empty, and the API server must first say what it held');
  }

  /** Prefers the previous port, so that peers find a restarted agent without the API server. */
  private async listen(): Promise<Listener> {
    const { host, port } = this.options;
    const listenOn = (each: number) => this.network.listen(host, each, this.service.accept, this.directBlocks.table);
    const last =
      port === 0 && this.state.port ? await listenOn(this.state.port).catch(ignoring('Conflict')) : undefined;
    return last ?? listenOn(port);
  }

  private saveState(): Promise<void> {
    const { state, nodes } = this;
    state.port = this.port;
    if (nodes && this.nodesKnown)
      state.peers = new Map([...nodes.items].map(([node, { spec }]) => [node, spec.address]));
    return state.save();
  }

  private warnOnce(about: string, message: string): void {
    if (this.lastWarnings.get(about) !== message) this.system.log.warn({ about }, message);
    this.lastWarnings.set(about, message);
  }

  private resume(last: StorageNode | undefined): void {
    for (const { id, repair } of last?.status?.pools ?? []) this.inheritedCounters.set(id, repair);
    this.diskSet.resume(last);
    this.passOnCounters();
  }

  private passOnCounters(): void {
    for (const [id, last] of this.inheritedCounters) {
      const shard = this.maintenances.get(id)?.shard;
      if (!shard) continue;
      shard.inheritedCounters = last;
      this.inheritedCounters.delete(id);
    }
  }

  private async report(address: string): Promise<Pick<StorageNode, 'spec' | 'status'>> {
    const { disks, missingDisks } = await this.diskSet.report();
    const pools = [
      ...[...this.maintenances].map(([id, { missingBlocks, shard }]) => ({
        id,
        name: shard.catalog?.name,
        holdsData: shard.holdsData,
        missingBlocks,
        repair: shard.totals,
      })),
      ...[...this.inheritedCounters].map(([id, repair]) => ({ id, missingBlocks: 0, repair })),
    ];
    this.reportedDisks = disks;
    return { spec: { address, format: NEWEST_FORMAT, disks, missingDisks }, status: { pools } };
  }
}
