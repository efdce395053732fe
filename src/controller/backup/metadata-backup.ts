// Keeps each pool's catalog, a backup of its Kubernetes resources, on two nodes of each zone, for `unilrc recover`.
// A volume leaves the catalog only once the disks show it as deleted, so losing resources does not empty the backup.
// Only controller.ts starts it.
import { createHash } from 'node:crypto';
import { PersistentVolume, type PersistentVolumeResource } from '../../crds/core.js';
import { CSI_DRIVER } from '../../crds/kind.js';
import { ErasurePool, type Pool } from '../../crds/pool.js';
import { updateStatus } from '../../crds/store.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import { isReadable } from '../../objects/lifecycle.js';
import type { Agents } from '../../pool/agents.js';
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { publish } from '../../pool/lists/publish.js';
import { packCatalog, unpackCatalog, type Catalog } from '../../protocol/catalog.js';
import { isTombstone, unopenedList, type LiveList } from '../../protocol/live-list.js';
import { FETCH_CATALOG, KEEP_CATALOG, type KeptCatalog } from '../../protocol/pool-methods.js';
import { timestamp } from '../../system/clock.js';
import { byName, groupBy, must, unique } from '../../system/collections.js';
import { AGENT_AWAY, Fault, faultOf, isFault } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import type { PoolId } from '../../system/ids.js';
import { mapLimited } from '../../system/limits.js';
import { tolerating, withLogFields } from '../../system/system.js';
import { awaitsRecovery, sizeBytesOf } from '../../volume/provision.js';
import { deletedSnapshotsOf, noteDeleted } from '../../volume/space/dependents.js';
import { Deadlines } from '../deadlines.js';
import { announce } from '../events.js';
import { Informer } from '../informer.js';
import type { ResourceCache } from '../resource-cache.js';

const COPIES_IN_ZONE = 2;
/** An unchanged catalog is written again this often, since a copy may have been damaged. */
const REWRITE_MS = 3_600_000;
/** A failure to save that ends sooner than this, as when agents are starting, is not reported. */
const REPORT_AFTER_MS = 20_000;
const CONDITION = 'CatalogSaved';

type Content = Pick<Catalog, 'name' | 'spec' | 'volumes' | 'snapshots' | 'objects' | 'persistentVolumes'>;

/** One version of a pool's catalog. Agents keep the one with the highest serial. */
interface Edition {
  readonly hash: string;
  readonly serial: number;
  readonly atMs: number;
  /** What is sent to the agents, or why nothing can be. */
  readonly packed: KeptCatalog | Fault;
  /** The nodes that have stored this edition, each with its disks' ids, so that a wiped node is written to again. */
  readonly keptBy: Set<string>;
}

export class MetadataBackup {
  private readonly persistentVolumes;
  private readonly queue: WorkQueue;
  private isInformed = false;
  /** By the pool's name: its placement epoch and the digest of its live lists, as `poolChanged` last saw them. */
  private readonly lastSeen = new Map<string, string>();
  /** By the pool's id. */
  private readonly editions = new Map<PoolId, Edition>();

  /** By the pool's id: its last catalog, which at first is the one that was on the disks. */
  private readonly latest = new Map<PoolId, Content | undefined>();
  private readonly inheritedSerials = new Map<PoolId, number>();
  private readonly failingSinceMs = new Map<string, number>();

  constructor(
    private readonly cache: ResourceCache,
    private readonly agentsOf: (pool: string) => Agents | undefined,
    private readonly listsOf: (pool: string) => LiveLists | undefined,
  ) {
    this.persistentVolumes = new Informer(cache.cluster, PersistentVolume);
    this.queue = cache.newQueue(
      { activity: 'writing a catalog', keyField: 'pool', concurrency: 2, maxRetryMs: cache.timing.settleMs },
      (name) => this.reconcile(name),
    );
    void Promise.all([cache.ready(), this.persistentVolumes.ready]).then(() => this.subscribe());
  }

  /** The pool has a new survey or placement, or is gone. Most surveys find nothing that the catalog depends on. */
  poolChanged(name: string): void {
    const [agents, lists] = [this.agentsOf(name), this.listsOf(name)];
    if (!agents || !lists) return void this.lastSeen.delete(name);
    const seen = `${agents.view.placement.epoch} ${lists.digest}`;
    if (this.isInformed && seen !== this.lastSeen.get(name)) this.queue.add(name);
    this.lastSeen.set(name, seen);
  }

  async stop(): Promise<void> {
    await Promise.all([this.queue.stop(), this.persistentVolumes.stop()]);
  }

  private subscribe(): void {
    const { cache, queue } = this;
    const wakeAll = () => queue.addAll(cache.pools.items.keys());
    this.isInformed = true;
    cache.pools.subscribe((name) => queue.add(name));
    for (const informer of [cache.volumes, cache.objects])
      informer.subscribe((_, before, after) => queue.addAll([before?.spec.pool ?? [], after?.spec.pool ?? []].flat()));
    for (const informer of [cache.snapshots, this.persistentVolumes]) informer.subscribe(wakeAll);
    cache.onLivenessChange(wakeAll);
  }

  private async reconcile(name: string): Promise<Outcome> {
    const { pools, cluster, timing } = this.cache;
    const [pool, agents, lists] = [pools.items.get(name), this.agentsOf(name), this.listsOf(name)];
    if (!pool || !agents || !lists) return DONE;
    const deadlines = new Deadlines(cluster.system.clock);
    const areLabelled = await this.labelClones(name, agents, lists);
    const failure = await this.save(pool, agents, lists, deadlines).then(() => undefined, faultOf);
    await this.report(pool, failure);
    if (failure || !areLabelled) deadlines.againIn(timing.settleMs);
    return deadlines.outcome(timing.settleMs);
  }

  /**
   * Publishes a live list for each clone that was never opened. Without one, nothing on the disks would keep the
   * clone's origin if the clone lost its resource. Returns false if too few agents took a list.
   */
  private async labelClones(pool: string, agents: Agents, lists: LiveLists): Promise<boolean> {
    for (const volume of this.cache.contentsOf(pool).volumes) {
      const { metadata, status } = volume;
      if (status?.phase !== 'Ready' || !status.origin || lists.get(status.id) || awaitsRecovery(volume)) continue;
      const list = unopenedList(status.id, { name: metadata.name, size: sizeBytesOf(volume), origin: status.origin });
      if (!(await publish(agents, list, true))) return false;
      lists.add(list);
    }
    return true;
  }

  /** Throws unless all zones but one have the catalog. */
  private async save(pool: Pool, agents: Agents, lists: LiveLists, deadlines: Deadlines): Promise<void> {
    const { clock } = this.cache.cluster.system;
    const { poolId, spec } = agents.view.placement;
    if (!this.latest.has(poolId)) {
      const inherited = await this.inherit(pool.metadata.name, agents);
      this.latest.set(poolId, inherited);
      this.inheritedSerials.set(poolId, inherited?.serial ?? 0);
    }
    const content = withLostVolumes(this.contentOf(pool), this.latest.get(poolId), lists);
    this.latest.set(poolId, content);
    const hash = createHash('sha256').update(JSON.stringify(content)).digest('hex');
    let edition = this.editions.get(poolId);
    if (edition?.hash !== hash || deadlines.hasElapsed(edition.atMs, REWRITE_MS)) {
      const lastSerial = edition?.serial ?? this.inheritedSerials.get(poolId) ?? 0;
      const serial = Math.max(this.cache.clocks.date().getTime(), lastSerial + 1);
      const packed = await packCatalog({ ...content, serial }).catch(faultOf);
      this.editions.set(poolId, (edition = { hash, serial, packed, atMs: clock.now(), keptBy: new Set() }));
      deadlines.againIn(REWRITE_MS);
    }
    const { serial, packed, keptBy } = edition;
    if (isFault(packed)) throw packed;
    const causes: string[] = [];
    const keepIn = async ([zone, nodes]: [string, typeof spec.nodes]) => {
      let copies = 0;
      for (const { name, disks } of nodes.filter((node) => this.cache.livenessOf(node.name) === 'alive')) {
        const key = [name, ...disks].join();
        const kept = keptBy.has(key)
          ? serial
          : await agents.call(name, KEEP_CATALOG, { catalog: packed }).then(({ result }) => result.serial, faultOf);
        if (isFault(kept)) causes.push(`${name}: ${kept.message}`);
        // Serials come from the clock, and an earlier controller's was ahead. The next edition goes above its serial.
        else if (kept > serial) this.editions.set(poolId, { ...edition, hash: '', serial: kept });
        if (kept !== serial) {
          deadlines.againIn(this.cache.timing.settleMs);
          continue;
        }
        keptBy.add(key);
        if (++copies === COPIES_IN_ZONE) break;
      }
      return copies > 0 ? [] : [zone];
    };
    const lacking = (await Promise.all([...groupBy(spec.nodes, ({ zone }) => zone)].map(keepIn))).flat();
    if (lacking.length > 1)
      throw new Fault('Unavailable', `no node of ${listed(lacking)} has it (${causes.sort()[0] ?? 'none is up'})`);
  }

  /** Sets the pool's CatalogSaved condition, which is absent until the first failure that lasts. */
  private async report(pool: Pool, failure?: Fault): Promise<void> {
    const { cluster } = this.cache;
    const { clock } = cluster.system;
    const { name } = pool.metadata;
    const sinceMs = this.failingSinceMs.get(name) ?? clock.now();
    if (failure) this.failingSinceMs.set(name, sinceMs);
    else this.failingSinceMs.delete(name);
    const last = pool.status?.conditions?.find(({ type }) => type === CONDITION);
    const status = failure ? 'False' : 'True';
    if (status === (last?.status ?? 'True') || (failure && clock.now() - sinceMs < REPORT_AFTER_MS)) return;
    const reason = failure ? 'CatalogNotSaved' : CONDITION;
    const message = failure
      ? `The catalog is not saved, so unilrc recover would lack the newest PersistentVolumes and unopened volumes: ${failure.message}.`
      : 'The catalog is on the disks.';
    const condition = { type: CONDITION, status, reason, message, lastTransitionTime: timestamp(clock) } as const;
    await updateStatus(cluster.store, ErasurePool, name, (current) => {
      const others = current.status?.conditions?.filter(({ type }) => type !== CONDITION) ?? [];
      return { ...current, status: { ...current.status, conditions: [...others, condition] } };
    });
    await announce(cluster, ErasurePool, pool, { type: failure ? 'Warning' : 'Normal', reason, message });
  }

  /** The newest catalog on the disks. Throws while it may be out of reach, since saving a new one would replace it. */
  private async inherit(poolName: string, agents: Agents): Promise<Catalog | undefined> {
    const system = withLogFields(this.cache.cluster.system, { pool: poolName });
    const { nodes } = agents.view.placement.spec;
    let newest: Catalog | undefined;
    const silent = await mapLimited(nodes, 16, async ({ name, zone }) => {
      const reply = await agents
        .call(name, FETCH_CATALOG, {}, { impatient: true })
        .catch(tolerating(system, 'fetching a catalog', ...AGENT_AWAY));
      const kept = reply?.result.catalog;
      const found = kept && kept.serial > (newest?.serial ?? 0) ? await unpackCatalog(kept) : undefined;
      if (found && found.serial > (newest?.serial ?? 0)) newest = found;
      return reply ? [] : [zone];
    });
    if (unique(silent.flat()).length > 1 && silent.flat().length * 2 >= nodes.length)
      throw new Fault('Unavailable', 'too few nodes answer to read the last one');
    // An earlier release noted deleted snapshots only in the catalog, so they are copied to the volumes' resources.
    for (const { id, name, deleted } of newest?.volumes ?? []) {
      const { status } = this.cache.volumes.items.get(name) ?? {};
      const kept = deleted.filter((each) => status?.snapshots?.includes(each));
      if (kept.length > 0) await noteDeleted(this.cache.cluster.store, name, id, kept);
    }
    return newest;
  }

  private contentOf({ metadata: { name }, spec }: Pool): Content {
    const { volumes, objects } = this.cache.contentsOf(name);
    const inOrder = <T extends { name: string }>(items: T[]) => items.sort((a, b) => byName(a.name, b.name));
    const names = new Set(volumes.map(({ metadata }) => metadata.name));
    const existing = new Set([...this.cache.snapshots.items.values()].map(({ status }) => status?.id));
    const isOurs = ({ spec: { csi }, status }: PersistentVolumeResource) =>
      csi?.driver === CSI_DRIVER && names.has(csi.volumeHandle) && status?.phase !== 'Released';
    return {
      name,
      spec,
      volumes: inOrder(
        volumes.flatMap((volume) => {
          const { metadata, status } = volume;
          if ((status?.phase !== 'Ready' && status?.phase !== 'Retired') || awaitsRecovery(volume)) return [];
          return [
            {
              id: status.id,
              name: metadata.name,
              size: sizeBytesOf(volume),
              snapshot: volume.spec.snapshot,
              encrypted: volume.spec.encrypted,
              origin: status.origin,
              deleted: deletedSnapshotsOf(volume).filter((id) => !existing.has(id)),
            },
          ];
        }),
      ),
      snapshots: inOrder(
        [...this.cache.snapshots.items.values()].flatMap(({ metadata, spec: { volume }, status }) => {
          const { id, volumeId, pool, size = 0, checkpoint } = status ?? {};
          return id && volumeId && checkpoint && pool === name
            ? [{ id, name: metadata.name, volume, volumeId, size, checkpoint }]
            : [];
        }),
      ),
      objects: inOrder(
        objects.filter(isReadable).map(({ spec: own }) => ({ id: own.id, name: own.name, root: must(own.root) })),
      ),
      persistentVolumes: [...this.persistentVolumes.items.values()]
        .filter(isOurs)
        .map(({ metadata: { name: own, labels }, spec: ownSpec }) => ({
          metadata: { name: own, labels },
          spec: ownSpec,
        })),
    };
  }
}

/** A volume that has lost its resource, and was never deleted, stays in the catalog until it is recovered. */
function withLostVolumes(content: Content, earlier: Content | undefined, lists: LiveLists): Content {
  const known = new Set(content.volumes.map(({ id }) => id));
  const isDeleted = (list?: LiveList) => !!list && isTombstone(list);
  const lost = earlier?.volumes.filter(({ id }) => !known.has(id) && !isDeleted(lists.get(id))) ?? [];
  if (!earlier || lost.length === 0) return content;
  const [lostIds, lostNames] = [new Set(lost.map(({ id }) => id)), new Set(lost.map(({ name }) => name))];
  const present = new Set(content.snapshots.map(({ id }) => id));
  const bound = new Set(content.persistentVolumes.map(({ metadata }) => metadata.name));
  return {
    ...content,
    volumes: [...content.volumes, ...lost],
    snapshots: [
      ...content.snapshots,
      ...earlier.snapshots.filter(({ id, volumeId }) => lostIds.has(volumeId) && !present.has(id)),
    ],
    persistentVolumes: [
      ...content.persistentVolumes,
      ...earlier.persistentVolumes.filter(
        ({ metadata, spec }) => lostNames.has(spec.csi?.volumeHandle ?? '') && !bound.has(metadata.name),
      ),
    ],
  };
}
