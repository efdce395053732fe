// What all the volumes on one thread of a node's engine share: watches, connections, a Lease, a memory budget and a read cache.
import { sharingWatches } from '../kube/shared-watches.js';
import type { Cluster } from '../pool/client.js';
import { PoolLinks } from '../pool/pool-links.js';
import { readCacheFor, type CacheSettings } from './cache/read-cache.js';
import { MemoryBudget } from './memory-budget.js';
import { EngineLease, type TenureLease } from './ownership/engine-lease.js';
import { SnapshotWatch } from './space/snapshot-watch.js';

export interface CommonsOptions extends CacheSettings {
  readonly node: string;
  readonly leaseMs: number;
  readonly memoryBytes: number;
  /** Given where another thread renews it. */
  readonly engineLease?: TenureLease;
}

/** Each volume is opened with this `cluster`, and with these `options` among its own. */
export function commonsOf({ system, store: given, network }: Cluster, options: CommonsOptions) {
  const { node, leaseMs, memoryBytes } = options;
  const store = sharingWatches(system, given);
  const cluster: Cluster = { system, store, network, links: new PoolLinks(system, store, network) };
  const engineLease = options.engineLease ?? new EngineLease(cluster, node, leaseMs);
  const [budget, snapshotWatch] = [new MemoryBudget(memoryBytes), new SnapshotWatch(store)];
  const readCache = readCacheFor(system, options, budget.readCacheBytes);
  return { cluster, options: { node, leaseMs, mounted: true, engineLease, budget, snapshotWatch, readCache } };
}
