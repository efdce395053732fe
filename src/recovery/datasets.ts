// Works out a pool's volumes and objects from its live lists and its catalog. No I/O.
import type { ObjectRoot } from '../crds/object.js';
import type { Blob, Member, VolumeStatus } from '../crds/volume.js';
import type { LiveLists } from '../pool/lists/live-lists.js';
import type { Catalog } from '../protocol/catalog.js';
import { isClosed, isDropped, isInFlight, isTombstone, labelIn, type LiveList } from '../protocol/live-list.js';
import { ownerEpochOf } from '../protocol/stripe.js';
import { groupBy, unique } from '../system/collections.js';
import { asObjectId, asVolumeId, type DatasetId, type ObjectId, type VolumeId } from '../system/ids.js';
import type { DiskContents } from './disk-contents.js';

/** Added to each dataset's owner epoch, because a writer may have taken epochs that no reachable disk has seen. */
export const OWNER_EPOCH_LEAP = 2 ** 16;

export interface FoundVolume {
  readonly id: VolumeId;
  readonly name?: string;
  readonly sizeBytes?: number;
  readonly ownerEpoch: number;
  /** Every journal member that has not been dropped, of whatever run. */
  readonly members: Member[];
  readonly root?: Blob;
  readonly origin?: VolumeStatus['origin'];
  readonly list?: LiveList;
  readonly entry?: Catalog['volumes'][number];
  /** The volume was deleted, and is kept only for the snapshots or clones that need its stripes. */
  readonly isRetired: boolean;
}

export interface FoundObject {
  readonly id: ObjectId;
  readonly name: string;
  readonly epoch: number;
  readonly root: ObjectRoot;
}

export interface Datasets {
  readonly volumes: FoundVolume[];
  readonly objects: FoundObject[];
  /** The ids of datasets that have stripes but no description. */
  readonly unknown: DatasetId[];
}

export function datasetsIn({ catalog, members }: DiskContents, lists: LiveLists): Datasets {
  const byId = <T extends { id: DatasetId }>(items: readonly T[] = []) => new Map(items.map((item) => [item.id, item]));
  const [volumes, objects] = [byId(catalog?.volumes), byId(catalog?.objects)];
  const journals: ReadonlyMap<DatasetId, DiskContents['members']> = groupBy(
    members.filter(({ volume, id }) => !isDropped(lists.get(volume), id)),
    ({ volume }) => volume,
  );
  const datasets: Datasets = { volumes: [], objects: [], unknown: [] };
  for (const id of unique([
    ...volumes.keys(),
    ...objects.keys(),
    ...lists.all().map(({ owner }) => owner),
    ...journals.keys(),
  ])) {
    const list = lists.get(id);
    if (list && isTombstone(list)) continue;
    const object = objectOf(id, list, objects.get(id));
    const own = journals.get(id)?.map(({ id: member, disk }) => ({ id: member, disk })) ?? [];
    if (object) datasets.objects.push(object);
    else if (volumes.has(id) || own.length > 0 || (list && (labelIn(list) ?? list.journal)))
      datasets.volumes.push(volumeOf(asVolumeId(id), own, list, volumes.get(id)));
    else datasets.unknown.push(id);
  }
  return datasets;
}

function objectOf(id: DatasetId, list?: LiveList, entry?: Catalog['objects'][number]): FoundObject | undefined {
  // A put can be committed, and reach the catalog, before its list is published.
  const isAhead =
    entry &&
    (isInFlight(list, { run: entry.root.run, seq: 0 }) ||
      (!list?.object && list?.live.has({ run: entry.root.run, seq: 0 })));
  const content = isAhead ? entry : list?.object;
  if (!content) return undefined;
  const epoch =
    Math.max(ownerEpochOf(content.root.run), list ? ownerEpochOf(list.watermark.run) : 0) + OWNER_EPOCH_LEAP;
  return { id: asObjectId(id), name: content.name, root: content.root, epoch };
}

function volumeOf(id: VolumeId, members: Member[], list?: LiveList, entry?: FoundVolume['entry']): FoundVolume {
  const label = list && labelIn(list);
  const isRetired = !!list && isClosed(list);
  const origin = label?.origin ?? entry?.origin;
  const runs = [...members.map((member) => member.id), ...(list ? [list.version] : [])];
  return {
    id,
    name: entry?.name ?? label?.name,
    sizeBytes: Math.max(label?.size ?? 0, entry?.size ?? 0) || undefined,
    ownerEpoch: isRetired ? 0 : Math.max(0, ...runs.map(ownerEpochOf)) + OWNER_EPOCH_LEAP,
    members,
    root: isRetired ? undefined : (list?.root ?? origin?.checkpoint),
    origin,
    list,
    entry,
    isRetired,
  };
}
