// Writes the resources of a pool's recovered contents. The controller is running meanwhile, so the order of the writes
// must keep it from acting on a half-restored pool.
import { PersistentVolume } from '../crds/core.js';
import { formerIdOf, identified, identityOf } from '../crds/identity.js';
import { annotated, CSI_DRIVER, FINALIZER } from '../crds/kind.js';
import { ErasureObject } from '../crds/object.js';
import { update, updateStatus, type Store } from '../crds/store.js';
import { ErasureSnapshot, ErasureVolume, RECOVERED, type VolumeResource } from '../crds/volume.js';
import { resourceNameOf } from '../objects/lifecycle.js';
import type { Catalog } from '../protocol/catalog.js';
import { must } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import type { DatasetId, SnapshotId, VolumeId } from '../system/ids.js';
import { mapLimited } from '../system/limits.js';
import { sizeBytesOf } from '../volume/provision.js';
import { quantityOf } from '../volume/requests.js';
import { retiredMetadata, RETIREMENT } from '../volume/space/deletion.js';
import { withDeletedSnapshots } from '../volume/space/dependents.js';
import type { FoundObject } from './datasets.js';
import type { FoundSnapshot, SettledVolume } from './volumes.js';

export interface Restored {
  readonly volumes: { name: string; size: number; warning?: string }[];
  readonly snapshots: string[];
  readonly objects: string[];
  readonly persistentVolumes: string[];
}

/** The name for a resource whose own name now belongs to another. */
const renamed = (name: string, id: DatasetId | SnapshotId) =>
  `${name.slice(0, 240).replace(/[.-]+$/, '')}-${id.slice(0, 8)}`;

export async function restore(
  store: Store,
  pool: string,
  volumes: readonly SettledVolume[],
  objects: readonly FoundObject[],
  catalog?: Catalog,
): Promise<Restored> {
  const restored: Restored = { volumes: [], snapshots: [], objects: [], persistentVolumes: [] };
  const names = new Map<SettledVolume, string>();
  // A volume frees the checkpoints that no snapshot or clone names, so all of those exist before any volume is Ready.
  for (const volume of volumes) names.set(volume, await reserveName(store, pool, volume));
  const isInCatalog = ({ id }: FoundSnapshot) => Number(catalog?.snapshots.some((each) => each.id === id) ?? false);
  const snapshots = [...names].flatMap(([volume, name]) => volume.snapshots.map((each) => ({ each, volume, name })));
  for (const { each, volume, name } of snapshots.sort((a, b) => isInCatalog(b.each) - isInCatalog(a.each))) {
    const source =
      catalog?.snapshots.find(({ id }) => id === each.id)?.volume ?? (volume.found.isRetired ? volume.name : name);
    restored.snapshots.push(await restoreSnapshot(store, pool, each, source, { id: volume.status.id, name }));
  }
  for (const [{ found, status, sizeBytes, warning }, name] of names) {
    const phase = found.isRetired ? RETIREMENT : ({ phase: 'Ready' } as const);
    await updateStatus(store, ErasureVolume, name, (volume) => ({ ...volume, status: { ...status, ...phase } }));
    await update(store, ErasureVolume, name, (volume) => annotated(must(volume), RECOVERED, undefined));
    if (!found.isRetired) restored.volumes.push({ name, size: sizeBytes, warning });
  }
  restored.objects.push(...(await mapLimited(objects, 1, (object) => restoreObject(store, pool, object))));

  const handles = new Map(
    [...names].flatMap(([{ found }, name]) =>
      found.entry && !found.isRetired ? [[found.entry.name, { name, id: found.id }] as const] : [],
    ),
  );
  for (const { metadata, spec } of catalog?.persistentVolumes ?? []) {
    const handle = handles.get(spec.csi?.volumeHandle ?? '');
    if (!handle) continue;
    const existing = await store.get(PersistentVolume, metadata.name);
    const name =
      !existing || existing.spec.csi?.volumeHandle === handle.name ? metadata.name : renamed(metadata.name, handle.id);
    // Without this annotation, deleting the claim would leave the volume for ever.
    const own = { ...metadata, name, annotations: { 'pv.kubernetes.io/provisioned-by': CSI_DRIVER } };
    const csi = { ...spec.csi, driver: CSI_DRIVER, volumeHandle: handle.name };
    await store.create(PersistentVolume, { metadata: own, spec: { ...spec, csi } }).catch(ignoring('Conflict'));
    restored.persistentVolumes.push(name);
  }
  return restored;
}

/**
 * Creates the volume as Pending, and returns its name. A namesake that was applied again but never opened is reused.
 */
async function reserveName(store: Store, pool: string, settled: SettledVolume): Promise<string> {
  const { found, name: wanted, sizeBytes, encrypted } = settled;
  const { id, origin, isRetired, entry } = found;
  const deleted = settled.status.snapshots?.filter((kept) => !settled.snapshots.some((each) => each.id === kept)) ?? [];
  const marked = (volume: VolumeResource) =>
    annotated(identified(withDeletedSnapshots(volume, deleted), id), RECOVERED, id);
  const isFree = (volume: VolumeResource) => {
    const { metadata, spec, status } = volume;
    const own = status?.epoch || status?.id === id ? status.id : formerIdOf(volume);
    const datasetId = metadata.annotations?.[RECOVERED] ?? own;
    // Nothing could open plain data under a resource that says that it is encrypted.
    if (spec.encrypted && !encrypted && found.list) return false;
    return spec.pool === pool && !metadata.deletionTimestamp && (datasetId ?? id) === id;
  };
  const existing = await store.get(ErasureVolume, wanted);
  const metadata = isRetired
    ? retiredMetadata(id)
    : { name: existing && !isFree(existing) ? renamed(wanted, id) : wanted, finalizers: [FINALIZER] };
  await update(store, ErasureVolume, metadata.name, (last) => {
    const spec = { pool, size: quantityOf(sizeBytes), ...(!isRetired && { snapshot: entry?.snapshot, encrypted }) };
    if (!last) return marked({ metadata, spec });
    const kept = { ...last.spec, size: sizeBytesOf(last) < sizeBytes ? spec.size : last.spec.size };
    return marked({ ...last, spec: kept });
  });
  const status = { id, epoch: 0, origin, phase: 'Pending', message: 'unilrc recover has not finished.' } as const;
  await updateStatus(store, ErasureVolume, metadata.name, (volume) => ({ ...volume, status }));
  return metadata.name;
}

/** `source` names the volume that the snapshot was taken of; `keptBy` is the ErasureVolume that has its stripes now. */
export async function restoreSnapshot(
  store: Store,
  pool: string,
  snapshot: FoundSnapshot,
  source: string,
  keptBy: { id: VolumeId; name: string },
): Promise<string> {
  const { id, size, checkpoint } = snapshot;
  const existing = await store.get(ErasureSnapshot, snapshot.name);
  const isFree =
    !existing || (!existing.metadata.deletionTimestamp && (existing.status?.id ?? identityOf(existing) ?? id) === id);
  const name = isFree ? snapshot.name : renamed(snapshot.name, id);
  const { spec } = await update(store, ErasureSnapshot, name, (last) =>
    identified(last ?? { metadata: { name }, spec: { volume: source } }, id),
  );
  const volumeName = keptBy.name === spec.volume ? undefined : keptBy.name;
  const status = { phase: 'Ready', id, volumeId: keptBy.id, volumeName, pool, size, checkpoint } as const;
  await updateStatus(store, ErasureSnapshot, name, (last) => ({ ...last, status }));
  return name;
}

async function restoreObject(
  store: Store,
  pool: string,
  { id, name: wanted, epoch, root }: FoundObject,
): Promise<string> {
  const existing = await store.get(ErasureObject, resourceNameOf(pool, wanted));
  const name = (existing?.spec.id ?? id) === id ? wanted : renamed(wanted, id);
  const metadata = { name: resourceNameOf(pool, name), finalizers: [FINALIZER] };
  await update(store, ErasureObject, metadata.name, (last) => ({
    metadata: last?.metadata ?? metadata,
    spec: { pool, name, id, epoch, settledEpoch: 0, root },
  }));
  return name;
}
