// Makes a lost pool's resources again from its disks. It can be cut short at any point and run again.
import { FINALIZER } from '../crds/kind.js';
import type { StorageNode } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool, poolSpec, type Pool } from '../crds/pool.js';
import { sameContent, update } from '../crds/store.js';
import { openSketch, type Cluster } from '../pool/client.js';
import { ListSet } from '../pool/list-set.js';
import { surveyPool } from '../pool/survey.js';
import { verified } from '../scheduler/verify.js';
import { byName, groupBy, unique } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import { count, listed } from '../system/words.js';
import { Peers } from '../wire/peers.js';
import { ownersIn } from './owners.js';
import { findRemains, type Remains } from './remains.js';
import { restore, type Restored } from './restore.js';
import { bringToRest, WAY_OUT } from './volumes.js';

export interface RecoverOptions {
  /** Only this pool. It also names one whose catalog is lost. */
  readonly pool?: string;
  readonly salvage?: boolean;
  readonly onVolume?: (name: string) => void;
}

export interface Recovered extends Restored {
  readonly pool: string;
  /** Nodes whose disks were not found. */
  readonly missingNodes: string[];
  /** The ids of owners that have stripes, and that nothing describes. Their stripes are kept. */
  readonly unknown: string[];
}

export async function recoverPools(cluster: Cluster, options: RecoverOptions = {}): Promise<Recovered[]> {
  const { system, store, network } = cluster;
  const peers = new Peers(system.clock, network);
  const { agents, answered, pools } = await findRemains(cluster, peers).finally(() => peers.close());
  if (answered === 0) {
    const cause =
      agents.length > 0
        ? `none of the ${count(agents.length, 'agent')} can be reached; run this in the controller's pod`
        : 'no agent is running; install the chart with the same disks first';
    throw new Fault('Unavailable', cause);
  }
  const existing = await store.list(ErasurePool);
  const placed = new Map(
    (await store.list(ErasurePlacement))
      .filter(({ metadata }) => existing.some((pool) => pool.metadata.name === metadata.name))
      .map(({ metadata, spec }) => [spec.poolId, metadata.name]),
  );
  // The controller itself fetches the placement of a pool that it remembers.
  for (const { metadata, status } of existing) if (status?.id) placed.set(status.id, metadata.name);
  const nameOf = ({ catalog }: Remains) => catalog?.name ?? options.pool ?? 'main';
  const lost = pools
    .filter((remains) => !placed.has(remains.placement.poolId) && (options.pool ?? nameOf(remains)) === nameOf(remains))
    .sort((a, b) => (b.catalog?.serial ?? 0) - (a.catalog?.serial ?? 0));
  // An empty pool cannot be told from one that was deleted, so it comes back only where there is nothing else.
  const filled = lost.filter(({ holdsData }) => holdsData);
  const wanted = filled.length > 0 || placed.size > 0 ? filled : lost.slice(0, 1);
  if (wanted.length + placed.size === 0)
    throw new Fault(
      'NotFound',
      `the disks of the ${count(answered, 'agent')} within reach hold no pool${options.pool ? ` named ${options.pool}` : ''}`,
    );

  const recovered: Recovered[] = [];
  const taken = new Set(placed.values());
  for (const remains of wanted) {
    const name = taken.has(nameOf(remains))
      ? `${nameOf(remains).slice(0, 200)}-${remains.placement.poolId.slice(0, 8)}`
      : nameOf(remains);
    taken.add(name);
    const pool = poolFor(
      name,
      remains,
      existing.find(({ metadata }) => metadata.name === name),
    );
    recovered.push(await recoverPool(cluster, pool, remains, agents, options));
  }
  return recovered;
}

/** A pool that was applied again keeps its settings. */
function poolFor(name: string, { placement, catalog }: Remains, applied?: Pool): Pool {
  const { code, maxBlocksPerNode } = placement;
  if (applied && !sameContent(applied.spec.code, code))
    throw new Fault(
      'Conflict',
      `ErasurePool ${name} has another code than its disks, which have ${JSON.stringify(code)}; delete it first`,
    );
  return { metadata: { name }, spec: applied?.spec ?? catalog?.spec ?? poolSpec.parse({ code, maxBlocksPerNode }) };
}

async function recoverPool(
  cluster: Cluster,
  pool: Pool,
  remains: Remains,
  nodes: StorageNode[],
  options: RecoverOptions,
): Promise<Recovered> {
  const { store } = cluster;
  const { name } = pool.metadata;
  const { placement, catalog, disks } = remains;
  const { salvage = false } = options;
  const missing = [...verified(placement).loads().keys()].filter(({ id }) => !disks.has(id));
  const missingNodes = unique(missing.map(({ node }) => node)).sort(byName);
  // These are the losses that a flushed write is promised to survive.
  if (!salvage && missingNodes.length > 2 && groupBy(missing, ({ zone }) => zone).size > 1)
    throw new Fault(
      'Unavailable',
      `pool ${name} cannot be recovered whole without the disks of ${listed(missingNodes)}. ${WAY_OUT}`,
    );

  const client = openSketch(cluster, { pool, placement, nodes });
  try {
    const { lists, health, unreachable } = await surveyPool(client.agents, new ListSet(), nodes, true);
    if (!salvage && health === 'Unavailable')
      throw new Fault(
        'Unavailable',
        `some data of pool ${name} cannot be read; out of reach: ${listed(unreachable) || 'no node'}. ${WAY_OUT}`,
      );
    const { volumes, objects, unknown } = ownersIn(remains, lists);
    const rested = await mapLimited(volumes, 2, (volume) => {
      options.onVolume?.(volume.name ?? volume.id);
      return bringToRest(client, volume, catalog, salvage);
    });
    const restored = await restore(store, name, rested, objects, catalog);
    // From here the controller and the agents go back to work.
    await update(store, ErasurePlacement, name, (last) => ({
      metadata: last?.metadata ?? { name, finalizers: [FINALIZER] },
      spec: placement,
    }));
    await update(store, ErasurePool, name, (last) => last ?? pool);
    return { pool: name, missingNodes, unknown, ...restored };
  } finally {
    await client.close();
  }
}
