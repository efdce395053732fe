// The controller: places pools, provisions, compacts and deletes volumes, guards storage nodes against drains, collects
// garbage, and backs up each pool's metadata. It is never on the path of a read or a write.
//
// Each reconciler takes keys from a work queue. A key is queued when a watched resource, a Lease's liveness or a
// pool's survey changes, or when a deadline that its last pass noted comes. Every write is a compare-and-swap, and
// grants of disruptions go through one record, so a second controller that believes that it leads does no harm.
//
// src/daemons runs it in the elected leader, and src/local in a local pool's control process.
import { NEWEST_FORMAT } from '../crds/placement.js';
import { DONE, type Outcome, type WorkQueue } from '../kube/work-queue.js';
import type { Cluster } from '../pool/client.js';
import type { PoolSurvey } from '../pool/health/survey.js';
import { ensure } from '../system/collections.js';
import { MetadataBackup } from './backup/metadata-backup.js';
import { DisruptionGuard } from './disruption/disruption-guard.js';
import { GarbageCollector } from './gc/garbage-collector.js';
import { PoolReconciler } from './pool/pool-reconciler.js';
import { ResourceCache, type Timing } from './resource-cache.js';
import { VolumeReconciler } from './volume/volume-reconciler.js';
import { VolumeUpkeep } from './volume/volume-upkeep.js';

/** Generous, since a pass can wait out the timeouts of a pool's dead agents, and must not hold up other pools. */
const POOLS_AT_ONCE = 32;

export class Controller {
  readonly cache: ResourceCache;
  private readonly pools = new Map<string, PoolReconciler>();
  private readonly poolQueue: WorkQueue;
  private readonly volumes: VolumeReconciler;
  private readonly upkeep: VolumeUpkeep;
  private readonly garbageCollector: GarbageCollector;
  private readonly disruptionGuard: DisruptionGuard;
  private readonly metadataBackup: MetadataBackup;

  constructor(cluster: Cluster, timing: Timing, maxFormat = NEWEST_FORMAT) {
    const cache = (this.cache = new ResourceCache(cluster, timing, maxFormat));
    const agentsOf = (pool: string) => this.pools.get(pool)?.agents;
    const { surveyOf } = this;
    this.poolQueue = cache.newQueue(
      { activity: 'reconciling a pool', keyField: 'pool', concurrency: POOLS_AT_ONCE },
      (name) => this.reconcilePool(name),
    );
    this.garbageCollector = new GarbageCollector(cache, agentsOf);
    this.volumes = new VolumeReconciler(cache, agentsOf, surveyOf);
    this.upkeep = new VolumeUpkeep(cache, surveyOf);
    this.metadataBackup = new MetadataBackup(cache, agentsOf, (pool) => surveyOf(pool)?.lists);
    this.disruptionGuard = new DisruptionGuard(
      cache,
      (pool) => this.pools.get(pool),
      (pool) => this.poolQueue.add(pool),
    );
    // A cache that is not filled yet would make every node look lost.
    void cache.ready().then(() => this.subscribe());
  }

  readonly surveyOf = (pool: string): PoolSurvey | undefined => this.pools.get(pool)?.lastSurvey;

  async stop(): Promise<void> {
    const { poolQueue, garbageCollector, volumes, upkeep, disruptionGuard, metadataBackup, cache } = this;
    const parts = [poolQueue, garbageCollector, volumes, upkeep, disruptionGuard, metadataBackup, cache];
    await Promise.all(parts.map((part) => part.stop()));
  }

  private subscribe(): void {
    const { cache, poolQueue } = this;
    const wakeAll = () => poolQueue.addAll(this.pools.keys());
    cache.pools.subscribe((name) => poolQueue.add(name));
    // A pool also reads the other pools and their placements, to tell whether it is a copy or has lost its resources.
    for (const informer of [cache.pools, cache.placements, cache.nodes, cache.agents]) informer.subscribe(wakeAll);
    cache.onLivenessChange(wakeAll);
    cache.onClockChange(wakeAll);
    cache.onContentsChange((pool) => poolQueue.add(pool));
  }

  private reconcilePool(name: string): Promise<Outcome> {
    const pool = this.cache.pools.items.get(name);
    const known = this.pools.get(name);
    // A pool that is made again under the same name must not inherit the last one's placement or surveys.
    if (known && (!pool || known.uid !== pool.metadata.uid)) {
      this.pools.delete(name);
      this.poolChanged(name);
    }
    if (!pool) return Promise.resolve(DONE);
    const links = { drains: () => this.disruptionGuard.drainsOf(name), onChange: () => this.poolChanged(name) };
    return ensure(this.pools, name, () => new PoolReconciler(this.cache, name, pool.metadata.uid, links)).reconcile(
      pool,
    );
  }

  /** Wakes all that reads a pool's reconciler. That includes the reconciler, which plans from its last survey. */
  private poolChanged(name: string): void {
    this.poolQueue.add(name);
    this.volumes.poolChanged();
    this.metadataBackup.poolChanged(name);
    this.disruptionGuard.wake();
  }
}
