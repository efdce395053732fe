// Compacts volumes that nobody has open, one at a time. It owns each as one that yields, so a pod never waits for it.
import { ErasureVolume, type VolumeResource } from '../../crds/volume.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { sleep } from '../../system/clock.js';
import { ensure } from '../../system/collections.js';
import { ignoring } from '../../system/fault.js';
import { openVolume } from '../../volume/open.js';
import { awaitsRecovery, isVisible } from '../../volume/provision.js';
import type { ResourceCache } from '../resource-cache.js';

/** In units of `abandonMs`. A volume that has just been released is often on its way to another node. */
const WAIT = 1 / 4;
/** After this long a volume goes to the back of the queue. */
const TURN = 10;

function isDue(volume: VolumeResource | undefined): volume is VolumeResource {
  const { spec, status } = volume ?? {};
  if (!volume || !isVisible(volume) || status?.phase !== 'Ready' || awaitsRecovery(volume)) return false;
  if (status.owner || status.root?.owner !== status.id) return false;
  // Nothing is known of the garbage of a volume that an earlier release let go.
  return !!status.upkeepDue || !status.space || (spec?.compression ?? status.compression) !== status.compression;
}

export class VolumeUpkeep {
  private readonly queue: WorkQueue;
  /** By volume, since when it has been due. */
  private readonly dueSinceMs = new Map<string, number>();
  private readonly stopping = new AbortController();

  constructor(
    private readonly cache: ResourceCache,
    private readonly surveyOf: (pool: string) => PoolSurvey | undefined,
  ) {
    const { abandonMs } = cache.timing;
    const limits = { concurrency: 1, firstRetryMs: abandonMs, maxRetryMs: 60 * abandonMs };
    this.queue = cache.newQueue({ ...limits, activity: 'compacting a released volume', keyField: 'volume' }, (name) =>
      this.reconcile(name),
    );
    void cache.ready().then(() => cache.volumes.subscribe((name, _, volume) => this.note(name, volume)));
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.queue.stop();
  }

  private note(name: string, volume: VolumeResource | undefined): void {
    if (!isDue(volume)) return void this.dueSinceMs.delete(name);
    ensure(this.dueSinceMs, name, () => this.cache.cluster.system.clock.now());
    this.queue.add(name);
  }

  private async reconcile(name: string): Promise<Outcome> {
    const { cluster, timing, volumes } = this.cache;
    const [volume, sinceMs] = [volumes.items.get(name), this.dueSinceMs.get(name)];
    if (!isDue(volume) || sinceMs === undefined) return DONE;
    const leftMs = sinceMs + WAIT * timing.abandonMs - cluster.system.clock.now();
    if (leftMs > 0) return { againMs: leftMs };
    // Processes of the first release would wait for an owner that yields, and repairs come before compaction.
    const survey = this.surveyOf(volume.spec.pool);
    if (!survey || survey.placement.format < 2 || (survey.health !== 'Healthy' && !survey.full))
      return { againMs: timing.abandonMs };
    if (isDue(await cluster.store.get(ErasureVolume, name))) await this.own(name).catch(ignoring('Fenced', 'NotFound'));
    return DONE;
  }

  private async own(name: string): Promise<void> {
    const { cluster, timing, volumes } = this.cache;
    const { signal } = this.stopping;
    const taking = { node: 'the controller', brief: true, yields: true, keyless: true, leaseMs: timing.abandonMs / 4 };
    const engine = await openVolume(cluster, name, { ...taking, signal });
    const turn = new AbortController();
    const endTurn = () => turn.abort();
    const isWanted = () => !turn.signal.aborted && !volumes.items.get(name)?.metadata.deletionTimestamp;
    signal.addEventListener('abort', endTurn);
    if (signal.aborted) endTurn();
    try {
      // A step can wait for good on a full pool, so the turn has a timer of its own.
      await Promise.race([engine.keepUp(isWanted), sleep(cluster.system.clock, TURN * timing.abandonMs, turn.signal)]);
    } finally {
      endTurn();
      signal.removeEventListener('abort', endTurn);
      await engine.release();
    }
  }
}
