// Keeps each pool's catalog on two nodes of each zone.
import { createHash } from 'node:crypto';
import { PersistentVolume, type PersistentVolumeResource } from '../crds/core.js';
import { CSI_DRIVER } from '../crds/kind.js';
import type { Pool } from '../crds/pool.js';
import type { Agents } from '../pool/agents.js';
import { catalog, type Catalog } from '../pool/catalog.js';
import type { ListSet } from '../pool/list-set.js';
import { isClosed, type LiveList } from '../pool/live-list.js';
import { isReadable } from '../pool/object-record.js';
import { FETCH_CATALOG, KEEP_CATALOG } from '../pool/protocol.js';
import { byName, groupBy, must } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import { Loop } from '../system/loop.js';
import { sizeOf } from '../volume/lifecycle.js';
import type { World } from './world.js';

const COPIES_IN_ZONE = 2;
/** A copy may have been damaged since. */
const REWRITE_MS = 3_600_000;

type Content = Pick<Catalog, 'name' | 'spec' | 'volumes' | 'snapshots' | 'objects' | 'persistentVolumes'>;

interface Edition {
  readonly hash: string;
  readonly serial: number;
  readonly atMs: number;
  /** The nodes that have it, each with its disks. */
  readonly keptBy: Set<string>;
}

export class Archivist {
  private readonly persistentVolumes;
  private readonly loop: Loop;
  private isInformed = false;
  /** By the pool's id. */
  private readonly editions = new Map<string, Edition>();

  /** The catalogs that were on the disks when this controller began. */
  private readonly inherited = new Map<string, Catalog | undefined>();

  constructor(
    private readonly world: World,
    private readonly agentsOf: (pool: string) => Agents | undefined,
    private readonly listsOf: (pool: string) => ListSet | undefined,
  ) {
    const { store, system } = world.cluster;
    this.persistentVolumes = store.watch(PersistentVolume, () => undefined);
    void Promise.all([world.ready(), this.persistentVolumes.ready]).then(() => (this.isInformed = true));
    this.loop = new Loop(system, 'writing the catalogs', world.timing.settleMs, async () => {
      for (const [name, pool] of this.isInformed ? world.pools.items : []) {
        const agents = this.agentsOf(name);
        if (agents) await this.publish(pool, agents);
      }
    });
  }

  async stop(): Promise<void> {
    await Promise.all([this.loop.stop(), this.persistentVolumes.stop()]);
  }

  private async publish(pool: Pool, agents: Agents): Promise<void> {
    const { clock } = this.world.cluster.system;
    const { poolId, spec } = agents.view.placement;
    const lists = this.listsOf(pool.metadata.name);
    if (!lists) return;
    if (!this.inherited.has(poolId)) this.inherited.set(poolId, await this.newestCatalog(agents));
    const content = withUnaccounted(this.contentOf(pool), this.inherited.get(poolId), lists);
    const hash = createHash('sha256').update(JSON.stringify(content)).digest('hex');
    let edition = this.editions.get(poolId);
    if (edition?.hash !== hash || clock.now() - edition.atMs > REWRITE_MS) {
      const lastSerial = edition?.serial ?? this.inherited.get(poolId)?.serial ?? 0;
      const serial = Math.max(this.world.clocks.date().getTime(), lastSerial + 1);
      this.editions.set(poolId, (edition = { hash, serial, atMs: clock.now(), keptBy: new Set() }));
    }
    const { serial, keptBy } = edition;
    const keepIn = async (nodes: typeof spec.nodes) => {
      let copies = 0;
      for (const { name, disks } of nodes.filter((node) => this.world.lifeOf(node.name) === 'alive')) {
        const key = [name, ...disks].join();
        const kept = keptBy.has(key)
          ? serial
          : (
              await agents
                .call(name, KEEP_CATALOG, { catalog: { ...content, serial } })
                .catch(ignoring('Unreachable', 'WrongDisk', 'Failed', 'NoSpace', 'Invalid'))
            )?.result.serial;
        // An earlier controller's clock was ahead of this one's.
        if (kept !== undefined && kept > serial) this.editions.set(poolId, { ...edition, hash: '', serial: kept });
        if (kept !== serial) continue;
        keptBy.add(key);
        if (++copies === COPIES_IN_ZONE) return;
      }
    };
    await Promise.all([...groupBy(spec.nodes, ({ zone }) => zone).values()].map(keepIn));
  }

  private async newestCatalog(agents: Agents): Promise<Catalog | undefined> {
    let newest: Catalog | undefined;
    await mapLimited(agents.view.placement.spec.nodes, 16, async ({ name }) => {
      const reply = await agents.call(name, FETCH_CATALOG, {}, { impatient: true }).catch(ignoring());
      const found = catalog.safeParse(reply?.result.catalog).data;
      if (found && found.serial > (newest?.serial ?? 0)) newest = found;
    });
    return newest;
  }

  private contentOf({ metadata: { name }, spec }: Pool): Content {
    const { volumes, objects } = this.world.contentsOf(name);
    const inOrder = <T extends { name: string }>(items: T[]) => items.sort((a, b) => byName(a.name, b.name));
    const names = new Set(volumes.map(({ metadata }) => metadata.name));
    const existing = new Set([...this.world.snapshots.items.values()].map(({ status }) => status?.id));
    const isOurs = ({ spec: { csi }, status }: PersistentVolumeResource) =>
      csi?.driver === CSI_DRIVER && names.has(csi.volumeHandle) && status?.phase !== 'Released';
    return {
      name,
      spec,
      volumes: inOrder(
        volumes.flatMap((volume) => {
          const { metadata, status } = volume;
          if (status?.phase !== 'Ready' && status?.phase !== 'Retired') return [];
          return [
            {
              id: status.id,
              name: metadata.name,
              size: sizeOf(volume),
              snapshot: volume.spec.snapshot,
              origin: status.origin,
              deleted: status.snapshots?.filter((id) => !existing.has(id)) ?? [],
            },
          ];
        }),
      ),
      snapshots: inOrder(
        [...this.world.snapshots.items.values()].flatMap(({ metadata, spec: { volume }, status }) => {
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
        .map(({ metadata: { name: own, labels }, spec: claimed }) => ({
          metadata: { name: own, labels },
          spec: claimed,
        })),
    };
  }
}

/** A volume that has lost its resource, and was never deleted, stays in the catalog until it is recovered. */
function withUnaccounted(content: Content, earlier: Catalog | undefined, lists: ListSet): Content {
  const known = new Set(content.volumes.map(({ id }) => id));
  const isDeleted = (list?: LiveList) => !!list && isClosed(list);
  const lost = earlier?.volumes.filter(({ id }) => !known.has(id) && !isDeleted(lists.get(id))) ?? [];
  if (!earlier || lost.length === 0) return content;
  return {
    ...content,
    volumes: [...content.volumes, ...lost],
    snapshots: [
      ...content.snapshots,
      ...earlier.snapshots.filter(({ volumeId }) => lost.some(({ id }) => id === volumeId)),
    ],
    persistentVolumes: [
      ...content.persistentVolumes,
      ...earlier.persistentVolumes.filter(({ spec }) => lost.some(({ name }) => name === spec.csi?.volumeHandle)),
    ],
  };
}
