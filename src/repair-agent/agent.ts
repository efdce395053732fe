import { setMaxListeners } from 'node:events';
import { ErasureNode, type DiskFault, type StorageNode } from '../crds/node.js';
import { ErasurePlacement, type PlacementSpec } from '../crds/placement.js';
import { type RepairCounters } from '../crds/pool-status.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import type { Store, Watch } from '../crds/store.js';
import type { Cluster } from '../pool/client.js';
import { ensure } from '../system/collections.js';
import { Fault, faultOf, ignoring } from '../system/fault.js';
import { Loop } from '../system/loop.js';
import type { System } from '../system/system.js';
import { addressOf, type Listener, type Network } from '../wire/network.js';
import { Peers } from '../wire/peers.js';
import { Service } from '../wire/server.js';
import { DataDisk } from './disk.js';
import { Keeper } from './keeper.js';
import { readPools } from './pool-files.js';
import { register } from './registration.js';
import { serveBlocks, serveJournals, servePoolState } from './service.js';
import type { Host } from './share.js';

export interface AgentOptions {
  readonly node: string;
  /** A directory on each disk. */
  readonly disks: readonly string[];
  /** The address that the other nodes reach this one by. */
  readonly host: string;
  /** 0 takes a free port. */
  readonly port: number;
  readonly leaseMs: number;
}

/** The process that keeps one node's blocks. It may be killed at any moment. */
export class Agent implements Host {
  readonly system: System;
  readonly network: Network;
  readonly node: string;
  readonly service: Service;
  readonly peers: Peers;
  private readonly stopper = new AbortController();
  readonly stopping: AbortSignal = this.stopper.signal;
  private onAnnounced?: () => void;
  /** Resolves once others can learn its address. */
  readonly announced = new Promise<void>((resolve) => (this.onAnnounced = resolve));
  /** By path. */
  readonly disks = new Map<string, DataDisk>();
  reportedDisks: StorageNode['spec']['disks'] = [];
  private readonly complaints = new Map<string, string>();
  /** By the pool's id. */
  readonly keepers = new Map<string, Keeper>();
  /** Disks that keep failing, by id. One that drops out and comes back is not given a fresh start. */
  private readonly condemned = new Map<string, DiskFault>();
  /** Counters of the last agent on this node, for pools that this one has not joined yet. */
  private readonly inherited = new Map<string, RepairCounters>();
  private readonly store: Store;
  private readonly self;
  /** Every other agent, followed only once this one is in a pool. */
  private nodes?: Watch<StorageNode>;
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
    this.service = new Service(system);
    this.peers = new Peers(system.clock, network);
    const pools = {
      get: (id: string) => this.keepers.get(id),
      all: () => [...this.keepers.values()],
      adopt: (spec: PlacementSpec) => this.adopt(spec),
    };
    for (const serve of [serveBlocks, serveJournals, servePoolState]) serve(this.service, pools);
    this.store = store;
    this.self = store.watch(ErasureNode, () => undefined, options.node);
    this.pools = store.watch(ErasurePool, () => undefined);
    this.placements = store.watch(ErasurePlacement, () => this.followPlacements());
  }

  /** Serves what its disks hold even while the store is away. */
  static async start(cluster: Cluster, options: AgentOptions): Promise<Agent> {
    const agent = new Agent(cluster, options);
    try {
      await agent.checkDisks();
      agent.listener = await cluster.network.listen(options.host, options.port, agent.service.accept);
    } catch (error) {
      await agent.stop();
      throw error;
    }
    const address = addressOf(options.host, agent.listener.port);
    agent.loops = [
      new Loop(cluster.system, 'checking the disks', options.leaseMs / 3, () => agent.checkDisks()),
      ...register(cluster, {
        ...options,
        seen: () => agent.self.items.get(options.node),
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
    const parts = [this.self, this.pools, this.placements, ...this.loops, ...this.keepers.values()];
    await Promise.all([this.listener?.close(), this.nodes?.stop(), ...parts.map((part) => part.stop())]);
  }

  addressOf(node: string): string | undefined {
    return this.nodes?.items.get(node)?.spec.address;
  }

  nodeAt(address: string): string | undefined {
    for (const { metadata, spec } of this.nodes?.items.values() ?? [])
      if (spec.address === address) return metadata.name;
    return undefined;
  }

  poolResource(id: string): Pool | undefined {
    const placement = [...this.placements.items.values()].find(({ spec }) => spec.poolId === id);
    return placement && this.pools.items.get(placement.metadata.name);
  }

  private followPlacements(): void {
    this.placementsKnown = true;
    for (const { metadata, spec } of this.placements.items.values()) {
      try {
        if (this.keepers.has(spec.poolId) || spec.nodes.some(({ name }) => name === this.node)) this.adopt(spec);
      } catch (error) {
        this.complain(metadata.name, faultOf(error).message);
      }
    }
  }

  private adopt(spec: PlacementSpec): Keeper {
    if (this.stopping.aborted) throw new Fault('Stopped', 'the agent is stopping');
    const isWanted = () =>
      !this.placementsKnown || [...this.placements.items.values()].some((each) => each.spec.poolId === spec.poolId);
    this.nodes ??= this.store.watch(ErasureNode, () => undefined);
    const keeper = ensure(this.keepers, spec.poolId, () => new Keeper(this, spec, isWanted));
    keeper.share.view.adopt(spec);
    for (const disk of this.disks.values()) keeper.share.attach(disk);
    this.passOnCounters();
    return keeper;
  }

  /** A disk that fails is dropped, and taken up again when it works. One that was wiped comes back as a new one. */
  private async checkDisks(): Promise<void> {
    for (const path of this.options.disks) {
      const known = this.disks.get(path);
      const drop = () => {
        if (known) for (const { share } of this.keepers.values()) share.detach(known);
        this.disks.delete(path);
      };
      try {
        const disk = await DataDisk.open(this.system, path, known);
        this.checkHealth(disk);
        if (disk === known) continue;
        drop();
        await this.takeUp(disk);
        this.complaints.delete(path);
      } catch (error) {
        drop();
        this.complain(path, `the disk cannot be used: ${faultOf(error).message}`);
      }
    }
  }

  private checkHealth({ id, health }: DataDisk): void {
    health.failing ??= this.condemned.get(id);
    if (health.failing) this.condemned.set(id, health.failing);
    health.check(this.stopping);
  }

  private async takeUp(disk: DataDisk): Promise<void> {
    const twin = [...this.disks.values()].find(({ id }) => id === disk.id);
    if (twin) throw new Fault('Invalid', `it has the same id as ${twin.path}`);
    const pools = await readPools(this.system, disk);
    for (const stored of pools) this.adopt(stored.placement).share.attach(disk, stored);
    this.disks.set(disk.path, disk);
    for (const { share } of this.keepers.values()) share.attach(disk);
  }

  private complain(about: string, message: string): void {
    if (this.complaints.get(about) !== message) this.system.log.warn({ about }, message);
    this.complaints.set(about, message);
  }

  private resume(last: StorageNode | undefined): void {
    for (const { id, repair } of last?.status?.pools ?? []) this.inherited.set(id, repair);
    for (const { id, fault } of last?.spec.disks ?? []) if (fault?.reason === 'Failing') this.condemned.set(id, fault);
    for (const disk of this.disks.values()) this.checkHealth(disk);
    this.passOnCounters();
  }

  private passOnCounters(): void {
    for (const [id, last] of this.inherited) {
      const share = this.keepers.get(id)?.share;
      if (!share) continue;
      share.inherited = last;
      this.inherited.delete(id);
    }
  }

  private async report(address: string): Promise<Pick<StorageNode, 'spec' | 'status'>> {
    const disks = await Promise.all(
      [...this.disks.values()].map(async (disk) => {
        const space = await disk.space().catch(ignoring());
        return space ? [{ id: disk.id, path: disk.path, ...space, fault: disk.health.fault }] : [];
      }),
    );
    const pools = [
      ...[...this.keepers].map(([id, { missingBlocks, share }]) => ({
        id,
        name: share.catalog?.name,
        holdsData: share.holdsData,
        missingBlocks,
        repair: share.totals,
      })),
      ...[...this.inherited].map(([id, repair]) => ({ id, missingBlocks: 0, repair })),
    ];
    this.reportedDisks = disks.flat();
    return { spec: { address, disks: this.reportedDisks }, status: { pools } };
  }
}
