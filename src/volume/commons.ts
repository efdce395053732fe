// What all the volumes of one node's engine share: watches, connections, a Lease and a memory budget.
import { sharingWatches } from '../kube/shared-watches.js';
import type { Cluster } from '../pool/client.js';
import { PoolLinks } from '../pool/pool-links.js';
import { MemoryBudget } from './memory-budget.js';
import { EngineLease } from './ownership/engine-lease.js';
import { SnapshotWatch } from './space/snapshot-watch.js';

export interface CommonsOptions {
  readonly node: string;
  readonly leaseMs: number;
  readonly memoryBytes: number;
}

/** Each volume is opened with this `cluster`, and with these `options` among its own. */
export function commonsOf({ system, store: given, network }: Cluster, { node, leaseMs, memoryBytes }: CommonsOptions) {
  const store = sharingWatches(system, given);
  const cluster: Cluster = { system, store, network, links: new PoolLinks(system, store, network) };
  const engineLease = new EngineLease(cluster, node, leaseMs);
  const [budget, snapshotWatch] = [new MemoryBudget(memoryBytes), new SnapshotWatch(store)];
  return { cluster, options: { node, leaseMs, mounted: true, engineLease, budget, snapshotWatch } };
}
