// What a process's clients of a pool have in common: its placement, its nodes' addresses, and a connection to each.
import { ErasureNode, type StorageNode } from '../crds/node.js';
import { ErasurePlacement, type PlacementSpec } from '../crds/placement.js';
import type { Store, Watch } from '../crds/store.js';
import { ensure } from '../system/collections.js';
import { faultOf } from '../system/fault.js';
import type { PoolId } from '../system/ids.js';
import type { System } from '../system/system.js';
import type { Network } from '../wire/network.js';
import { Peers } from '../wire/peers.js';
import { Agents } from './agents.js';
import { ListOutbox } from './lists/outbox.js';
import { PlacementView } from './placement-view.js';
import { LateDisks } from './stripes/late-disks.js';

export interface Sketch {
  readonly placement: PlacementSpec;
  readonly nodes: StorageNode[];
  /** When it was made, by this machine's date. Of several clients' sketches, the newest has the addresses. */
  readonly atMs?: number;
}

/** One client's share. Closing it ends that client's calls, and no others. */
export interface PoolLink {
  readonly agents: Agents;
  readonly outbox: ListOutbox;
  nodes(): readonly StorageNode[];
  close(): Promise<void>;
}

class FollowedPool {
  readonly view: PlacementView;
  readonly lateWriters: LateDisks;
  readonly outbox: ListOutbox;
  users = 0;
  private readonly placements: Watch<{ spec: PlacementSpec }>;
  private readonly nodeWatch: Watch<StorageNode>;
  /** Until the watch has been filled. */
  private sketched?: { readonly nodes: Map<string, StorageNode>; readonly atMs: number } = {
    nodes: new Map(),
    atMs: 0,
  };

  constructor(
    system: System,
    store: Store,
    name: string,
    spec: PlacementSpec,
    private readonly peers: Peers,
  ) {
    this.view = new PlacementView(spec, (node) => this.nodes.get(node)?.spec.address);
    this.lateWriters = new LateDisks(system.clock);
    this.outbox = new ListOutbox(new Agents(this.view, peers));
    const adopt = () => {
      try {
        for (const placement of this.placements.items.values()) this.view.adopt(placement.spec);
      } catch (error) {
        system.log.warn({ pool: name }, faultOf(error).message);
      }
    };
    this.placements = store.watch(ErasurePlacement, adopt, name);
    this.nodeWatch = store.watch(ErasureNode, () => (this.sketched = undefined));
  }

  get nodes(): ReadonlyMap<string, StorageNode> {
    return this.sketched?.nodes ?? this.nodeWatch.items;
  }

  learn({ placement, nodes, atMs = 0 }: Sketch): void {
    this.view.adopt(placement);
    if (this.sketched && atMs >= this.sketched.atMs)
      this.sketched = { nodes: new Map(nodes.map((node) => [node.metadata.name, node])), atMs };
  }

  async stop(): Promise<void> {
    this.peers.close();
    await Promise.all([this.placements.stop(), this.nodeWatch.stop()]);
  }
}

export class PoolLinks {
  private readonly pools = new Map<PoolId, FollowedPool>();
  private peers?: Peers;

  constructor(
    private readonly system: System,
    private readonly store: Store,
    private readonly network: Network,
  ) {}

  /** Waits for nothing: the placement and the nodes serve until the watches have newer ones. `system` logs for the client. */
  join(system: System, name: string, sketch: Sketch): PoolLink {
    const spec = sketch.placement;
    const common = (this.peers ??= new Peers(this.system, this.network));
    const follow = () => new FollowedPool(this.system, this.store, name, spec, common.share(this.system));
    const pool = ensure(this.pools, spec.poolId, follow);
    pool.learn(sketch);
    pool.users++;
    const peers = common.share(system);
    let leaving: Promise<void> | undefined;
    return {
      agents: new Agents(pool.view, peers, undefined, pool.lateWriters),
      outbox: pool.outbox,
      nodes: () => [...pool.nodes.values()],
      close: () => {
        peers.close();
        return (leaving ??= this.leave(spec.poolId, pool));
      },
    };
  }

  private async leave(id: PoolId, pool: FollowedPool): Promise<void> {
    if (--pool.users > 0) return;
    this.pools.delete(id);
    if (this.pools.size === 0) {
      this.peers?.close();
      this.peers = undefined;
    }
    await pool.stop();
  }
}
