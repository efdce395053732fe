// Recreates a pool's lost Kubernetes resources from its disks alone. `unilrc recover` calls this folder.
//
// The steps: ask the agents what they hold (disk-contents.ts), work out the volumes and objects (datasets.ts), fold
// each journal into a checkpoint (volumes.ts), then write the resources (restore.ts).
//
// A recovery can be cut short at any point and run again. Without `salvage`, it refuses when a flushed write might be
// missing. Stripes that nothing describes are kept.
import { identityOf } from '../crds/identity.js';
import { FINALIZER } from '../crds/kind.js';
import type { StorageNode } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool, poolSpec, type Pool } from '../crds/pool.js';
import { sameContent, update } from '../crds/store.js';
import { openPool, openSketch, type Cluster, type PoolClient } from '../pool/client.js';
import { surveyPool } from '../pool/health/survey.js';
import { learnFrom } from '../pool/lists/fetch.js';
import { LiveLists } from '../pool/lists/live-lists.js';
import { handOn, publish } from '../pool/lists/publish.js';
import { tombstone } from '../protocol/live-list.js';
import type { ListSummary } from '../protocol/pool-methods.js';
import { byName, groupBy, unique } from '../system/collections.js';
import { Fault, faultOf } from '../system/fault.js';
import { count, listed } from '../system/format.js';
import type { DatasetId, DiskId, PoolId } from '../system/ids.js';
import { mapLimited } from '../system/limits.js';
import { Peers } from '../wire/peers.js';
import { datasetsIn } from './datasets.js';
import { findDiskContents, type DiskContents } from './disk-contents.js';
import { restore, type Restored } from './restore.js';
import { restoreMissingSnapshots } from './snapshots.js';
import { readResources, unaccounted } from './unaccounted.js';
import { settleVolume, SALVAGE_HINT } from './volumes.js';

export interface RecoverOptions {
  /** Recover only this pool. A pool whose catalog is lost, and so its name, is given this name. */
  readonly pool?: string;
  readonly salvage?: boolean;
  readonly onVolume?: (name: string) => void;
}

export interface Recovered extends Restored {
  readonly pool: string;
  /** Nodes whose disks were not found. */
  readonly missingNodes: string[];
  /** The ids of datasets that have stripes but no description. Their stripes are kept. */
  readonly unknown: DatasetId[];
}

export async function recoverPools(cluster: Cluster, options: RecoverOptions = {}): Promise<Recovered[]> {
  const { system, store, network } = cluster;
  const peers = new Peers(system, network);
  const { agents, answered, pools } = await findDiskContents(cluster, peers).finally(() => peers.close());
  if (answered === 0) {
    const cause =
      agents.length > 0
        ? `none of the ${count(agents.length, 'agent')} can be reached; run this in the controller's pod`
        : 'no agent is running; install the chart with the same disks first';
    throw new Fault('Unavailable', cause);
  }
  const existing = await store.list(ErasurePool);
  const placed = await placedPools(cluster, existing);
  const nameOf = ({ catalog, placement }: DiskContents) =>
    placed.get(placement.poolId) ?? catalog?.name ?? options.pool ?? 'main';
  const asked = pools
    .filter((contents) => (options.pool ?? nameOf(contents)) === nameOf(contents))
    .sort((a, b) => (b.catalog?.serial ?? 0) - (a.catalog?.serial ?? 0));
  if (asked.length === 0)
    throw new Fault(
      'NotFound',
      `the disks of the ${count(answered, 'agent')} within reach hold no pool${options.pool ? ` named ${options.pool}` : ''}`,
    );
  // An empty pool cannot be told from one that was deleted, so it comes back only where there is nothing else.
  const restored = new Set(existing.map(identityOf));
  const filled = asked.filter(({ holdsData, placement }) => holdsData || restored.has(placement.poolId));

  const recovered: Recovered[] = [];
  const taken = new Set(placed.values());
  for (const contents of filled.length + placed.size > 0 ? filled : asked.slice(0, 1)) {
    const { poolId } = contents.placement;
    if (placed.has(poolId)) {
      const client = await openPool(cluster, nameOf(contents));
      const restoredPart = await recoverContents(client, contents, true, options).finally(() => client.close());
      if (restoredPart.volumes.length + restoredPart.snapshots.length + restoredPart.objects.length > 0)
        recovered.push(restoredPart);
      continue;
    }
    const name = taken.has(nameOf(contents))
      ? `${nameOf(contents).slice(0, 200)}-${poolId.slice(0, 8)}`
      : nameOf(contents);
    taken.add(name);
    const pool = poolFor(
      name,
      contents,
      existing.find(({ metadata }) => metadata.name === name),
    );
    recovered.push(await recoverPool(cluster, pool, contents, agents, options));
  }
  return recovered;
}

/** The names of pools that need no placement, by id. Given the id in a status, the controller fetches the placement. */
async function placedPools({ store }: Cluster, pools: readonly Pool[]): Promise<Map<PoolId, string>> {
  const ids = new Map((await store.list(ErasurePlacement)).map(({ metadata, spec }) => [metadata.name, spec.poolId]));
  return new Map(
    pools.flatMap(({ metadata: { name }, status }) => {
      const id = ids.get(name) ?? status?.id;
      return id === undefined ? [] : [[id, name] as const];
    }),
  );
}

/** The ErasurePool to write. If the user has applied the pool again, those settings win over the catalog's. */
function poolFor(name: string, { placement, catalog }: DiskContents, applied?: Pool): Pool {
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
  contents: DiskContents,
  nodes: StorageNode[],
  options: RecoverOptions,
): Promise<Recovered> {
  const { store } = cluster;
  const [{ name }, { placement }] = [pool.metadata, contents];
  const client = openSketch(cluster, { pool, placement, nodes });
  const recovered = await recoverContents(client, contents, false, options).finally(() => client.close());
  // The placement comes after the contents, because it sets the controller and the agents to work.
  await update(store, ErasurePlacement, name, (last) => ({
    metadata: last?.metadata ?? { name, finalizers: [FINALIZER] },
    spec: placement,
  }));
  await update(store, ErasurePool, name, (last) => last ?? pool);
  return recovered;
}

/** In a pool that `isRunning`, only what has no resource, or one that is older than its data, is touched. */
async function recoverContents(
  client: PoolClient,
  contents: DiskContents,
  isRunning: boolean,
  options: RecoverOptions,
): Promise<Recovered> {
  const { store, agents } = client;
  const { name } = client.pool.metadata;
  const { catalog, disks } = contents;
  const { salvage = false } = options;
  const missing = [...agents.view.placement.loads().keys()].filter(({ id }) => !disks.has(id));
  const missingNodes = unique(missing.map(({ node }) => node)).sort(byName);
  // A flushed write is promised to survive the loss of two nodes or of one zone, and no more.
  if (!salvage && missingNodes.length > 2 && groupBy(missing, ({ zone }) => zone).size > 1)
    throw new Fault(
      'Unavailable',
      `pool ${name} cannot be recovered whole without the disks of ${listed(missingNodes)}. ${SALVAGE_HINT}`,
    );

  const before = await readResources(store);
  const lists = await fetchAllLists(client, disks);
  const { health, unreachable } = await surveyPool(agents, lists, client.nodes(), true);
  if (!salvage && health === 'Unavailable')
    throw new Fault(
      'Unavailable',
      `some data of pool ${name} cannot be read; out of reach: ${listed(unreachable) || 'no node'}. ${SALVAGE_HINT}`,
    );
  const all = datasetsIn(contents, lists);
  const { volumes, objects, unknown } = isRunning ? unaccounted(all, [before, await readResources(store)]) : all;
  const settled = await mapLimited(volumes, 2, (volume) => {
    options.onVolume?.(volume.name ?? volume.id);
    return settleVolume(client, volume, catalog, salvage);
  });
  const restored = await restore(store, name, settled, objects, catalog);
  // A volume that was applied again and never opened has lost its resource to the recovered volume of that name. The
  // tombstone keeps the next recovery from finding the empty volume and bringing it back.
  for (const { metadata, status } of before.volumes.values()) {
    const isReplaced = restored.volumes.some((each) => each.name === metadata.name);
    if (isReplaced && status?.phase === 'Ready' && status.epoch === 0 && !volumes.some(({ id }) => id === status.id))
      await publish(agents, tombstone(status.id));
  }
  const running = all.volumes.filter((volume) => !volumes.includes(volume));
  restored.snapshots.push(...(await restoreMissingSnapshots(client, running, catalog, salvage)));
  return { pool: name, missingNodes, unknown, ...restored };
}

/** Every node with a found disk must answer, because a volume whose live list was missed would come back empty. */
async function fetchAllLists({ agents }: PoolClient, found: ReadonlySet<DiskId>): Promise<LiveLists> {
  const [lists, summaries] = [new LiveLists(), new Map<string, ListSummary>()];
  for (const node of unique(agents.view.placement.disks.flatMap((disk) => (found.has(disk.id) ? [disk.node] : [])))) {
    const summary = await learnFrom(lists, agents, node).catch((error: unknown) => {
      throw new Fault('Unavailable', `${node} stopped answering (${faultOf(error).message}); run this again`);
    });
    summaries.set(node, summary);
  }
  for (const [node, summary] of summaries) await handOn(agents, lists, node, summary);
  return lists;
}
