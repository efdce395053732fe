// Volumes: makes new ones ready, frees deleted ones, and briefly owns one that has no live owner, to take or drop
// its snapshots or to save its journal. It never takes a volume whose owner's Lease is alive, and the owner epoch
// keeps the data safe if that judgement is wrong. Only controller.ts starts it.
import { isNotReady, isOutOfService } from '../../crds/core.js';
import { formerIdOf, identityOf } from '../../crds/identity.js';
import type { Pool } from '../../crds/pool.js';
import { sameContent } from '../../crds/store.js';
import {
  ErasureSnapshot,
  isRetired,
  RECOVERED,
  type SnapshotResource,
  type VolumeResource,
  type VolumeStatus,
} from '../../crds/volume.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import type { Agents } from '../../pool/agents.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { isTombstone, type ListHead } from '../../protocol/live-list.js';
import { ensure, groupBy } from '../../system/collections.js';
import { Fault, ignoring } from '../../system/fault.js';
import { asId, type MemberId, type SnapshotId } from '../../system/ids.js';
import { openVolume } from '../../volume/open.js';
import {
  findOrphanedFor,
  namesakeIn,
  namesakeRefusal,
  orphanedAmong,
  type Disks,
} from '../../volume/ownership/orphaned.js';
import { awaitsRecovery, isUnfinished, provision } from '../../volume/provision.js';
import { freeDeletedVolume } from '../../volume/space/deletion.js';
import { checkpointsNeeded, deletedSnapshotsOf, originsOf } from '../../volume/space/dependents.js';
import { Deadlines } from '../deadlines.js';
import type { ResourceCache } from '../resource-cache.js';
import { isJournalSilent, OwnerSilence } from './owner-silence.js';

const JOBS_AT_ONCE = 4;

type Job = () => Promise<unknown>;
/** Whether the volume has no owner, or one that has been silent for this long. */
type IsSilentFor = (durationMs: number) => boolean;

function unplaced({ metadata, status }: Pool): string {
  const ready = status?.conditions?.find(({ type }) => type === 'Ready');
  return `pool ${metadata.name} is not placed. ${ready?.status === 'False' ? ready.message : ''}`.trim();
}

/** The ids of the volume's deleted snapshots whose stripes it still keeps. */
const deletedButKept = (volume: VolumeResource): SnapshotId[] =>
  deletedSnapshotsOf(volume).filter((id) => volume.status?.snapshots?.includes(id));

/** What the passes of other volumes read of a volume. */
const lineageOf = (volume?: VolumeResource) => [volume?.status?.id, volume?.status?.origin];

export class VolumeReconciler {
  private readonly volumeQueue: WorkQueue;
  private readonly snapshotQueue: WorkQueue;
  private readonly silence: OwnerSilence;
  /**
   * The volumes that wait for something beyond their own resource, Lease and snapshots: a pool, a node, a survey,
   * or another volume or its snapshots. A change of any of those wakes these volumes alone.
   */
  private readonly blocked = new Set<string>();
  /** The obstacle that each volume's status explains, and the version of the resource that has that status. */
  private readonly explained = new Map<string, { obstacle: string; resourceVersion?: string }>();
  /** By pool: the volumes that its last survey found and that have no resource. Dropped when either side changes. */
  private readonly orphaned = new Map<string, ListHead[]>();
  /** Dropped when a snapshot changes. */
  private snapshotsByVolume?: Map<string, SnapshotResource[]>;
  private readonly stopping = new AbortController();

  constructor(
    private readonly cache: ResourceCache,
    private readonly agentsOf: (pool: string) => Agents | undefined,
    private readonly surveyOf: (pool: string) => PoolSurvey | undefined,
  ) {
    const limits = { concurrency: JOBS_AT_ONCE, firstRetryMs: this.restMs, maxRetryMs: 10 * cache.timing.passMs };
    this.silence = new OwnerSilence(cache);
    this.volumeQueue = cache.newQueue({ ...limits, activity: 'reconciling a volume', keyField: 'volume' }, (name) =>
      this.reconcileVolume(name),
    );
    this.snapshotQueue = cache.newQueue(
      { ...limits, activity: 'reconciling a snapshot', keyField: 'snapshot' },
      (name) => this.reconcileSnapshot(name),
    );
    void cache.ready().then(() => this.subscribe());
  }

  /** A pool has a new survey or placement, or is gone. */
  poolChanged(): void {
    this.orphaned.clear();
    this.wakeBlocked();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all([this.volumeQueue.stop(), this.snapshotQueue.stop()]);
  }

  /** The rest after a job, which lets the cache catch up with what the job wrote. */
  private get restMs(): number {
    return 2 * this.cache.timing.passMs;
  }

  private subscribe(): void {
    const { cache, volumeQueue, snapshotQueue } = this;
    cache.volumes.subscribe((name, before, after) => {
      this.silence.volumeChanged(name, after);
      volumeQueue.add(name);
      if (!after) snapshotQueue.addAll(this.snapshotsOf(name).map(({ metadata }) => metadata.name));
      if (sameContent(lineageOf(before), lineageOf(after))) return;
      this.orphaned.clear();
      this.wakeBlocked();
    });
    cache.snapshots.subscribe((name, _, snapshot) => {
      this.snapshotsByVolume = undefined;
      snapshotQueue.add(name);
      if (snapshot) volumeQueue.add(snapshot.spec.volume);
      this.wakeBlocked();
    });
    for (const informer of [cache.pools, cache.placements, cache.nodes]) informer.subscribe(() => this.wakeBlocked());
    cache.onLivenessChange((leaseName) => volumeQueue.addAll(this.silence.livenessChanged(leaseName)));
  }

  private wakeBlocked(): void {
    this.volumeQueue.addAll(this.blocked);
    // Each pass puts its volume back if it is still blocked.
    this.blocked.clear();
  }

  private async reconcileVolume(name: string): Promise<Outcome> {
    const volume = this.cache.volumes.items.get(name);
    this.blocked.delete(name);
    if (this.explained.get(name)?.resourceVersion !== volume?.metadata.resourceVersion) this.explained.delete(name);
    if (!volume) return DONE;
    const deadlines = new Deadlines(this.cache.cluster.system.clock);
    const sinceMs = this.silence.sinceMs(name);
    const job = this.jobFor(
      volume,
      (durationMs) => !volume.status?.owner || (sinceMs !== undefined && deadlines.hasElapsed(sinceMs, durationMs)),
    );
    if (job) return this.run(job);
    if (sinceMs !== undefined || this.hasWorkLeft(volume)) this.blocked.add(name);
    return deadlines.outcome();
  }

  /** A snapshot is taken by its volume's owner, so only one whose volume does not exist is answered here. */
  private async reconcileSnapshot(name: string): Promise<Outcome> {
    const { snapshots, volumes, cluster } = this.cache;
    const snapshot = snapshots.items.get(name);
    if (!snapshot || snapshot.status || formerIdOf(snapshot) !== undefined) return DONE;
    if (volumes.items.has(snapshot.spec.volume)) return DONE;
    const status = { phase: 'Pending', message: `There is no ErasureVolume ${snapshot.spec.volume}.` } as const;
    return this.run(() => cluster.store.replaceStatus(ErasureSnapshot, { ...snapshot, status }));
  }

  private async run(job: Job): Promise<Outcome> {
    await job().catch(ignoring('Conflict', 'NotFound'));
    return { againMs: this.restMs, restMs: this.restMs };
  }

  private jobFor(volume: VolumeResource, isSilentFor: IsSilentFor): Job | undefined {
    const { cluster } = this.cache;
    const { metadata, spec, status } = volume;
    const agents = this.agentsOf(spec.pool);
    const free = () => freeDeletedVolume(cluster, this.disksOf(spec.pool), volume);
    if (this.outlivesItsData(volume)) return free;
    if (metadata.deletionTimestamp || status?.phase === 'Retired')
      return this.canBeFreed(volume, isSilentFor) ? free : undefined;
    if (!status || status.phase === 'Pending' || status.awaitsRecovery)
      return this.isWaiting(volume) ? undefined : () => this.provision(volume);
    if (status.phase !== 'Ready' || !agents || awaitsRecovery(volume)) return undefined;
    const isWanted = status.owner
      ? (isSilentFor(0) && this.hasLostCopy(spec.pool, status)) ||
        this.isAbandoned(status, agents, isSilentFor) ||
        (this.hasUnfinishedSnapshot(volume) && this.isOwnerDead(spec.pool, status, isSilentFor))
      : this.hasUnfinishedSnapshot(volume) || this.hasNeedlessSnapshots(volume);
    return isWanted ? () => this.own(metadata.name, status) : undefined;
  }

  /** True for each volume for which `jobFor` could find a job later, unless the reason is a silent owner. */
  private hasWorkLeft(volume: VolumeResource): boolean {
    const { metadata, status } = volume;
    if (metadata.deletionTimestamp || !status || status.phase === 'Pending' || status.awaitsRecovery) return true;
    return isRetired(volume) || this.hasUnfinishedSnapshot(volume) || deletedButKept(volume).length > 0;
  }

  /**
   * Whether it is a retired volume whose stripes are all freed. That happens when the last snapshot goes just as the
   * volume is being retired: the deletion is noted on the volume alone, and the next attempt finds nothing to keep.
   */
  private outlivesItsData(volume: VolumeResource): boolean {
    const id = isRetired(volume) ? identityOf(volume) : undefined;
    const list = id && this.listsOf(volume.spec.pool)?.get(id);
    if (!id || !list || !isTombstone(list)) return false;
    return checkpointsNeeded(id, this.cache.snapshots.items.values(), this.cache.volumes.items.values()).size === 0;
  }

  private canBeFreed(volume: VolumeResource, isSilentFor: IsSilentFor): boolean {
    const { metadata, spec, status } = volume;
    if (metadata.deletionTimestamp && (!status || awaitsRecovery(volume))) return true;
    // Until the pool's reconciler has started, there are agents to tell and no way to reach them.
    if (!this.agentsOf(spec.pool) && this.cache.placements.items.has(spec.pool)) return false;
    return status?.phase === 'Retired' ? this.hasNeedlessSnapshots(volume) : isSilentFor(0);
  }

  /** Whether the volume's status says what it lacks, and it still lacks that. Provisioning would only waste a turn. */
  private isWaiting(volume: VolumeResource): boolean {
    const { metadata, spec, status } = volume;
    if (metadata.annotations?.[RECOVERED]) return true;
    if (isRetired(volume) || formerIdOf(volume) !== undefined) return !!status?.awaitsRecovery;
    if (status?.awaitsRecovery) {
      // Read from the status, so that a new leader does not withdraw a refusal while the disks are out of reach.
      const namesake = namesakeIn(this.orphanedIn(spec.pool), metadata.name);
      return !this.listsOf(spec.pool) || (!!namesake && status.message === namesakeRefusal(namesake));
    }
    const explained = this.explained.get(metadata.name);
    return !!explained && explained.obstacle === this.obstacleTo(volume);
  }

  /** What keeps the volume from becoming Ready, as far as the cache shows. The text is only compared, never shown. */
  private obstacleTo({ metadata, spec }: VolumeResource): string | undefined {
    const pool = this.cache.pools.items.get(spec.pool);
    if (!pool) return 'no pool';
    if (!this.listsOf(spec.pool)) return unplaced(pool);
    if (spec.snapshot === undefined || namesakeIn(this.orphanedIn(spec.pool), metadata.name)) return undefined;
    const source = this.cache.snapshots.items.get(spec.snapshot)?.status;
    if (source?.awaitsRecovery) return 'snapshot awaits recovery';
    return source?.phase === 'Ready' ? undefined : 'no snapshot';
  }

  private async provision(volume: VolumeResource): Promise<void> {
    const { cluster } = this.cache;
    let obstacle = this.obstacleTo(volume);
    const findOrphaned = async (pool: Pool) => {
      const disks = this.disksOf(pool.metadata.name);
      if (!disks) throw new Fault('Unavailable', unplaced(pool));
      return findOrphanedFor(volume, cluster.store, disks, this.cache.volumes.items).catch((error: unknown) => {
        // The status will report this failure and not the obstacle, so the volume must be tried again.
        obstacle = undefined;
        throw error;
      });
    };
    const help = { findOrphanedVolumes: findOrphaned, agents: this.agentsOf(volume.spec.pool) };
    const { metadata } = await provision(cluster, volume, help);
    if (obstacle === undefined) this.explained.delete(metadata.name);
    else this.explained.set(metadata.name, { obstacle, resourceVersion: metadata.resourceVersion });
  }

  private listsOf(pool: string): LiveLists | undefined {
    return this.surveyOf(pool)?.lists;
  }

  private disksOf(pool: string): Disks | undefined {
    const agents = this.agentsOf(pool);
    return agents && { agents, nodes: () => [...this.cache.agents.items.values()], known: this.listsOf(pool) };
  }

  private orphanedIn(pool: string): ListHead[] {
    return ensure(this.orphaned, pool, () =>
      orphanedAmong(this.listsOf(pool)?.all() ?? [], this.cache.volumes.items.values()),
    );
  }

  private snapshotsOf(volumeName: string): SnapshotResource[] {
    this.snapshotsByVolume ??= groupBy(this.cache.snapshots.items.values(), ({ spec }) => spec.volume);
    return this.snapshotsByVolume.get(volumeName) ?? [];
  }

  /** A dead owner's journal that has lost a copy is checkpointed at once, as nobody else would restore its margin. */
  private hasLostCopy(pool: string, status: VolumeStatus): boolean {
    const journal = this.surveyOf(pool)?.journals.find(({ id }) => id === status.id);
    const isNamed = (member: MemberId) => status.journal?.some(({ id }) => id === member);
    return (
      !!journal?.missing.some(({ id, gone }) => gone && isNamed(id)) &&
      isJournalSilent(this.cache, this.surveyOf(pool), status)
    );
  }

  /**
   * A pod's device fails for good once its volume is taken. So not on a node that is up, whose engine is only restarting,
   * and on one that is down only after the five minutes at which Kubernetes gives up on its pods.
   */
  private isOwnerDead(pool: string, status: VolumeStatus, isSilentFor: IsSilentFor): boolean {
    const { abandonMs } = this.cache.timing;
    const node = status.owner?.mounted && this.cache.nodes.items.get(status.owner.node);
    if (node && !isNotReady(node)) return false;
    return (
      isSilentFor(node ? 6 * abandonMs : abandonMs / 4) && isJournalSilent(this.cache, this.surveyOf(pool), status)
    );
  }

  /** Taking a silent owner's volume loses what it had not flushed, so its node must be gone or its journal at risk. */
  private isAbandoned(status: VolumeStatus, agents: Agents, isSilentFor: IsSilentFor): boolean {
    const { abandonMs } = this.cache.timing;
    const { brief, mounted, node = '' } = status.owner ?? {};
    const resource = this.cache.nodes.items.get(node);
    if (brief || (mounted && !resource)) return isSilentFor(abandonMs / 4);
    if (mounted && resource && isOutOfService(resource)) return isSilentFor(0);
    if (!isSilentFor(4 * abandonMs)) return false;
    return !!status.journal?.some(({ disk }) =>
      agents.view.placement.slotsOf(disk).every(({ length }) => length === 0),
    );
  }

  private hasUnfinishedSnapshot({ metadata: { name }, status }: VolumeResource): boolean {
    return this.snapshotsOf(name).some((snapshot) => isUnfinished(snapshot, name, status?.id));
  }

  /** Whether it keeps a deleted snapshot that no clone needs, counting clones that have lost their resource. */
  private hasNeedlessSnapshots(volume: VolumeResource): boolean {
    const deleted = deletedButKept(volume);
    if (deleted.length === 0) return false;
    const { snapshots, volumes } = this.cache;
    const needed = checkpointsNeeded(volume.status?.id ?? asId(''), snapshots.items.values(), volumes.items.values());
    return deleted.some((each) => !needed.has(each) && !originsOf(this.orphanedIn(volume.spec.pool)).has(each));
  }

  /** Releasing the volume checkpoints it and drops its journal. */
  private async own(name: string, { owner }: VolumeStatus): Promise<void> {
    const { cluster, timing } = this.cache;
    const taking = {
      node: 'the controller',
      brief: true,
      keyless: true,
      leaseMs: timing.abandonMs / 4,
      deadTokens: owner && [owner.token],
    };
    const engine = await openVolume(cluster, name, { ...taking, signal: this.stopping.signal });
    try {
      await engine.reconcileSnapshots(await cluster.store.list(ErasureSnapshot));
      await engine.freeSpace(timing.abandonMs / 12);
    } finally {
      await engine.release();
    }
  }
}
