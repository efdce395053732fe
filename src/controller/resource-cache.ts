// What the reconcilers share: watched copies of the resources, what follows from the Leases, and connections to agents.
import { isBeingRemoved, Lease, Node, type ClusterNode, type LeaseResource } from '../crds/core.js';
import { engineLeaseName, formatIn, isDeferred, isEngineLease, tenuresIn } from '../crds/engine-lease.js';
import { annotated } from '../crds/kind.js';
import { CONTROLLER_LEASE, termMsOf } from '../crds/lease.js';
import { agentLeaseName, ErasureNode, EVACUATE, type StorageNode } from '../crds/node.js';
import { ErasureObject } from '../crds/object.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool } from '../crds/pool.js';
import { sameContent } from '../crds/store.js';
import {
  ErasureSnapshot,
  ErasureVolume,
  volumeLeaseName,
  type VolumeResource,
  type VolumeStatus,
} from '../crds/volume.js';
import { WorkQueue, type Outcome, type QueueOptions } from '../kube/work-queue.js';
import type { Cluster } from '../pool/client.js';
import { byName } from '../system/collections.js';
import type { OwnerToken } from '../system/ids.js';
import { Peers } from '../wire/peers.js';
import { Clocks } from './clocks.js';
import { Informer } from './informer.js';
import { Liveness, type LeaseState } from './liveness.js';
import type { Contents } from './pool/status-figures.js';
import { Waits } from './waits.js';

export interface Timing {
  /** The least time between two passes over a pool or the guards, in which the cache catches up with their writes. */
  readonly passMs: number;
  /** How long the nodes must stay as they are before slots move, so that one outage makes one plan. */
  readonly settleMs: number;
  /** How long a new pool waits for nodes whose agents have not started. */
  readonly firstWaitMs: number;
  /** Between surveys of a pool at rest. */
  readonly surveyMs: number;
  /** How long a put may be silent before it is ended. The waits for a volume's silent owner are multiples of it. */
  readonly abandonMs: number;
}

export const CLUSTER_TIMING: Timing = {
  passMs: 1000,
  settleMs: 2000,
  firstWaitMs: 15_000,
  surveyMs: 15_000,
  abandonMs: 60_000,
};

export interface ClockOffset {
  readonly role: 'controller' | 'agent' | 'engine';
  /** The controller's pod, or the node of an agent or an engine. */
  readonly name: string;
  /** From the cluster's time; positive if it is ahead. */
  readonly offsetMs: number;
}

/** A tenure's place in its engine's Lease is followed as if it were a Lease of this name. */
const tenureLeaseName = (token: OwnerToken) => `tenure.${token}`;

/** A kubelet's heartbeat changes only fields that are not read here, and the version. */
function isSameNode(before: ClusterNode, after: ClusterNode): boolean {
  const { resourceVersion } = after.metadata;
  return sameContent({ ...before, metadata: { ...before.metadata, resourceVersion } }, after);
}

export class ResourceCache {
  readonly pools;
  readonly placements;
  readonly nodes;
  readonly agents;
  readonly objects;
  readonly volumes;
  readonly snapshots;
  readonly leases;
  readonly peers: Peers;
  readonly liveness: Liveness;
  readonly clocks: Clocks;
  readonly waits: Waits;
  private readonly livenessSubscribers: ((leaseName: string) => void)[] = [];
  private readonly clockSubscribers: (() => void)[] = [];

  constructor(
    readonly cluster: Cluster,
    readonly timing: Timing,
    /** The newest storage format that pools may be given. */
    readonly maxFormat: number,
  ) {
    const { system, network } = cluster;
    this.peers = new Peers(system, network);
    this.liveness = new Liveness(system.clock, (leaseName) => this.announceLiveness(leaseName));
    this.clocks = new Clocks(system.clock);
    this.waits = new Waits(system.clock);
    this.pools = new Informer(cluster, ErasurePool);
    this.placements = new Informer(cluster, ErasurePlacement);
    this.nodes = new Informer(cluster, Node, isSameNode);
    this.agents = new Informer(cluster, ErasureNode);
    this.objects = new Informer(cluster, ErasureObject);
    this.volumes = new Informer(cluster, ErasureVolume);
    this.snapshots = new Informer(cluster, ErasureSnapshot);
    this.leases = new Informer(cluster, Lease);
    this.leases.subscribe((name, before, after) => this.observeLease(name, before, after));
    void this.ready().then(() => this.inheritWaits());
  }

  async ready(): Promise<void> {
    await Promise.all(this.informers().map(({ ready }) => ready));
  }

  /** A work queue with the controller's timing. Unless told otherwise, a Fault is retried within `passMs`. */
  newQueue(
    options: Omit<QueueOptions, 'maxRetryMs'> & Partial<QueueOptions>,
    reconcile: (key: string) => Promise<Outcome>,
  ): WorkQueue {
    const { passMs } = this.timing;
    return new WorkQueue(this.cluster.system, { gatherMs: passMs / 10, maxRetryMs: passMs, ...options }, reconcile);
  }

  /** Calls when a Lease lapses or comes alive, or an agent restarts within its term. A mere renewal calls nobody. */
  onLivenessChange(subscriber: (leaseName: string) => void): void {
    this.livenessSubscribers.push(subscriber);
  }

  /** Calls when `wrongClocks` may have changed, other than by a change of liveness or by slow drift. */
  onClockChange(subscriber: () => void): void {
    this.clockSubscribers.push(subscriber);
  }

  /** Calls when a pool gains or loses a volume or an object, or a volume's journal changes its members. */
  onContentsChange(subscriber: (pool: string) => void): void {
    const announce = (...pools: (string | undefined)[]) => {
      for (const pool of pools) if (pool !== undefined) subscriber(pool);
    };
    this.objects.subscribe((_, before, after) => {
      if (before?.spec.pool !== after?.spec.pool) announce(before?.spec.pool, after?.spec.pool);
    });
    this.volumes.subscribe((_, before, after) => {
      if (before?.spec.pool !== after?.spec.pool || !sameContent(before?.status?.journal, after?.status?.journal))
        announce(before?.spec.pool, after?.spec.pool);
    });
  }

  readonly livenessOf = (node: string): LeaseState => this.liveness.of(agentLeaseName(node));

  /** The Leases by which a volume's owner can show that it is alive. One of them is enough. */
  leaseNamesOf({ id, owner }: VolumeStatus): string[] {
    return owner ? [volumeLeaseName(id), tenureLeaseName(owner.token)] : [];
  }

  /** The term of the Lease that the volume's owner renews. */
  ownerTermMs({ id, owner }: VolumeStatus): number | undefined {
    const own = this.leases.items.get(volumeLeaseName(id));
    const lease = own && isDeferred(own) ? this.leases.items.get(engineLeaseName(owner?.node ?? '')) : own;
    return lease && termMsOf(lease);
  }

  /** The newest storage format that each live engine reads. One of the first release shows only by its volumes. */
  engineFormats(): number[] {
    const isLive = (leaseName: string) => this.liveness.of(leaseName) !== 'dead';
    const reported = [...this.leases.items].flatMap(([name, lease]) =>
      isEngineLease(name) && isLive(name) ? formatIn(lease) : [],
    );
    const isUnlisted = ({ status }: VolumeResource) =>
      status?.owner?.mounted && isLive(volumeLeaseName(status.id)) && !isLive(tenureLeaseName(status.owner.token));
    return [...this.volumes.items.values()].some(isUnlisted) ? [...reported, 1] : reported;
  }

  readonly renewalOf = (node: string): string | undefined =>
    this.leases.items.get(agentLeaseName(node))?.spec.renewTime;

  readonly addressOf = (node: string): string | undefined => this.agents.items.get(node)?.spec.address;

  /** The ErasureNodes, with a request to empty each whose Node is being removed. */
  get agentsWithRemovals(): ReadonlyMap<string, StorageNode> {
    const agents = new Map(this.agents.items);
    for (const [name, node] of this.nodes.items) {
      const agent = isBeingRemoved(node) && agents.get(name);
      if (agent) agents.set(name, annotated(agent, EVACUATE, 'true'));
    }
    return agents;
  }

  contentsOf(pool: string): Contents {
    const inPool = ({ spec }: { spec: { pool: string } }) => spec.pool === pool;
    return {
      volumes: [...this.volumes.items.values()].filter(inPool),
      objects: [...this.objects.items.values()].filter(inPool),
    };
  }

  /** Undefined until this controller has heard from the agents. */
  wrongClocks(): ClockOffset[] | undefined {
    const wrong = this.clocks.wrong();
    if (!wrong?.length) return wrong && [];
    const writers = new Map<string | undefined, Omit<ClockOffset, 'offsetMs'>>();
    // The Lease's identity is the pod's name and a random id.
    const pod = this.leases.items.get(CONTROLLER_LEASE)?.spec.holderIdentity?.replace(/_[^_]*$/, '');
    writers.set(undefined, { role: 'controller', name: pod ?? '' });
    for (const name of this.agents.items.keys()) writers.set(agentLeaseName(name), { role: 'agent', name });
    for (const { status } of this.volumes.items.values())
      if (status?.owner) writers.set(volumeLeaseName(status.id), { role: 'engine', name: status.owner.node });
    for (const [name, { spec }] of this.leases.items)
      if (isEngineLease(name)) writers.set(name, { role: 'engine', name: spec.holderIdentity ?? '' });
    // An engine may have a Lease for each of its volumes too, and is named once.
    const named = new Map<string, ClockOffset>();
    for (const { lease, offsetMs } of wrong) {
      const writer = writers.get(lease);
      if (writer)
        named.set(`${writer.role === 'controller' ? '' : writer.name} ${writer.role}`, { ...writer, offsetMs });
    }
    return [...named].sort(([a], [b]) => byName(a, b)).map(([, each]) => each);
  }

  async stop(): Promise<void> {
    this.peers.close();
    this.liveness.stop();
    await Promise.all(this.informers().map((informer) => informer.stop()));
  }

  private observeLease(name: string, before?: LeaseResource, after?: LeaseResource): void {
    if (after && isDeferred(after)) after = undefined;
    this.liveness.observe(name, after);
    const tenures = new Set(tenuresIn(after));
    for (const token of new Set([...tenuresIn(before), ...tenures]))
      this.liveness.observe(tenureLeaseName(token), tenures.has(token) ? after : undefined);
    if (before?.spec.acquireTime !== after?.spec.acquireTime) this.announceLiveness(name);
    if (this.clocks.observe(name, after)) for (const subscriber of this.clockSubscribers) subscriber();
  }

  private announceLiveness(leaseName: string): void {
    for (const subscriber of this.livenessSubscribers) subscriber(leaseName);
  }

  /** Carries on the waits for missing disks that an earlier controller began, so that a new leader delays no repair. */
  private inheritWaits(): void {
    const { clocks, waits } = this;
    const inherit = (since: string, ageMs: () => number) =>
      waits.inherit(since, () => (clocks.isInformed ? ageMs() : undefined));
    for (const { status } of this.pools.items.values())
      for (const { node, since } of status?.down ?? [])
        inherit(since, () => {
          // The clock that wrote `since` may have been behind. A dead node's last renewal is a second opinion.
          const lastSeenMs = this.livenessOf(node) === 'alive' ? 0 : Date.parse(this.renewalOf(node) ?? since);
          return clocks.date().getTime() - Math.max(Date.parse(since), lastSeenMs);
        });
    for (const [node, { spec }] of this.agents.items)
      for (const { fault } of spec.disks)
        if (fault) inherit(fault.since, () => clocks.dateOf(agentLeaseName(node)).getTime() - Date.parse(fault.since));
  }

  private informers() {
    return [
      this.pools,
      this.placements,
      this.nodes,
      this.agents,
      this.objects,
      this.volumes,
      this.snapshots,
      this.leases,
    ];
  }
}
