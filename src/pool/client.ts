// The client of a pool: how a process reaches the agents. stripes/ reads, writes and rebuilds data, health/ asks the
// agents how the pool is, and lists/ tells them which stripes are still needed.
//
// A client uses only placements that the verifier has passed, never goes back to an older one, and keeps working while
// the API server is away. Objects, volumes, the controller, the commands and the agents themselves all call it. This
// file finds a pool's resources and opens a client on them.
import { PAGE_BYTES } from '../codec/checksum.js';
import { ErasureNode, type StorageNode } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import type { Store } from '../crds/store.js';
import { bytesOf } from '../crds/units.js';
import { Fault } from '../system/fault.js';
import { listed, printable } from '../system/format.js';
import { withLogFields, type System } from '../system/system.js';
import type { Network } from '../wire/network.js';
import type { Agents } from './agents.js';
import type { ListOutbox } from './lists/outbox.js';
import { PoolLinks, type Sketch } from './pool-links.js';
import { StripeReader } from './stripes/read.js';

/** Enough for a role that never calls an agent. */
export interface ControlPlane {
  readonly system: System;
  readonly store: Store;
}

export interface Cluster extends ControlPlane {
  readonly network: Network;
  /** Set where clients share their connections. */
  readonly links?: PoolLinks;
}

export interface PoolClient extends Cluster {
  readonly pool: Pool;
  readonly agents: Agents;
  readonly outbox: ListOutbox;
  readonly reader: StripeReader;
  nodes(): readonly StorageNode[];
  close(): Promise<void>;
}

/** The pool of that name, or the only one. */
export async function findPool(store: Store, name?: string): Promise<Pool> {
  const pools = await store.list(ErasurePool);
  const names = listed(pools.map(({ metadata }) => metadata.name));
  const [pool, other] = pools.filter(({ metadata }) => name === undefined || metadata.name === name);
  if (other) throw new Fault('Invalid', `there are several pools (${names}); choose one with --pool`);
  if (pool) return pool;
  const named = name === undefined ? '' : ` named '${printable(name)}'`;
  throw new Fault('NotFound', `there is no ErasurePool${named}; ${names ? `there is ${names}` : 'apply one first'}`);
}

export function largestBlockBytes({ spec }: Pool): number {
  return Math.floor(bytesOf(spec.blockSize) / PAGE_BYTES) * PAGE_BYTES;
}

/** The resources that a client starts from. With a saved copy, it can start while the store is away. */
export interface PoolSketch extends Sketch {
  readonly pool: Pool;
}

export async function findPlaced(store: Store, name?: string): Promise<Omit<PoolSketch, 'nodes'>> {
  const pool = await findPool(store, name);
  const placement = await store.get(ErasurePlacement, pool.metadata.name);
  if (placement) return { pool, placement: placement.spec };
  const ready = pool.status?.conditions?.find(({ type }) => type === 'Ready');
  throw new Fault(
    'Unavailable',
    `pool ${pool.metadata.name} is not placed yet: ${ready?.message ?? 'is the controller running?'}`,
  );
}

export async function openPool(cluster: Cluster, name?: string): Promise<PoolClient> {
  const placed = await findPlaced(cluster.store, name);
  const nodes = await cluster.store.list(ErasureNode);
  return openSketch(cluster, { ...placed, nodes, atMs: cluster.system.clock.date().getTime() });
}

/** Opens a client without waiting for the store. Watches then keep its placement and node addresses current. */
export function openSketch(cluster: Cluster, sketch: PoolSketch): PoolClient {
  const { store, network, links = new PoolLinks(cluster.system, store, network) } = cluster;
  const { pool } = sketch;
  const system = withLogFields(cluster.system, { pool: pool.metadata.name });
  const link = links.join(system, pool.metadata.name, sketch);
  const { agents } = link;
  return {
    ...cluster,
    system,
    pool,
    agents,
    outbox: link.outbox,
    reader: new StripeReader(agents),
    nodes: () => link.nodes(),
    close: () => link.close(),
  };
}
