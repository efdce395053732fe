import { Lease, Node } from '../crds/core.js';
import { agentLeaseName, ErasureNode } from '../crds/node.js';
import { ErasureObject } from '../crds/object.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool } from '../crds/pool.js';
import { ErasureSnapshot, ErasureVolume } from '../crds/volume.js';
import type { Cluster } from '../pool/client.js';
import { Peers } from '../wire/peers.js';
import { Liveness, type Life } from './liveness.js';
import type { Contents } from './measure.js';

export interface Timing {
  /** Between looks at the resources. */
  readonly passMs: number;
  /** How long the nodes must stay as they are before slots move, so that one outage makes one plan. */
  readonly settleMs: number;
  /** How long a new pool waits for nodes whose agents have not started. */
  readonly firstWaitMs: number;
  /** Between surveys of a pool at rest. */
  readonly surveyMs: number;
  /** How long a put may be silent. */
  readonly abandonMs: number;
}

export const CLUSTER_TIMING: Timing = {
  passMs: 1000,
  settleMs: 2000,
  firstWaitMs: 15_000,
  surveyMs: 15_000,
  abandonMs: 60_000,
};

/** What the reconcilers share: copies of the resources, and connections to the agents. */
export class World {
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

  constructor(
    readonly cluster: Cluster,
    readonly timing: Timing,
  ) {
    const { system, store, network } = cluster;
    const polled = () => undefined;
    this.peers = new Peers(system.clock, network);
    this.liveness = new Liveness(system.clock);
    this.pools = store.watch(ErasurePool, polled);
    this.placements = store.watch(ErasurePlacement, polled);
    this.nodes = store.watch(Node, polled);
    this.agents = store.watch(ErasureNode, polled);
    this.objects = store.watch(ErasureObject, polled);
    this.volumes = store.watch(ErasureVolume, polled);
    this.snapshots = store.watch(ErasureSnapshot, polled);
    this.leases = store.watch(Lease, () => this.observeLeases());
  }

  async ready(): Promise<void> {
    await Promise.all(this.watches().map(({ ready }) => ready));
  }

  readonly lifeOf = (node: string): Life => this.liveness.of(agentLeaseName(node));

  readonly renewalOf = (node: string): string | undefined =>
    this.leases.items.get(agentLeaseName(node))?.spec.renewTime;

  readonly addressOf = (node: string): string | undefined => this.agents.items.get(node)?.spec.address;

  contentsOf(pool: string): Contents {
    const inPool = ({ spec }: { spec: { pool: string } }) => spec.pool === pool;
    return {
      volumes: [...this.volumes.items.values()].filter(inPool),
      objects: [...this.objects.items.values()].filter(inPool),
    };
  }

  async stop(): Promise<void> {
    this.peers.close();
    await Promise.all(this.watches().map((watch) => watch.stop()));
  }

  private observeLeases(): void {
    this.liveness.observe(this.leases.items);
  }

  private watches() {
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
