// Volumes are thin, so a pool can promise more than it holds. This keeps that within the pool's `maxOvercommit`.
import type { Pool } from '../../crds/pool.js';
import type { Store } from '../../crds/store.js';
import { roundedSizeBytes } from '../../crds/units.js';
import { ErasureVolume, isRetired, type VolumeResource } from '../../crds/volume.js';
import { sum } from '../../system/collections.js';
import { inBytes } from '../../system/format.js';

/** Volumes that are still being made count too. */
export function provisionedBytesOf(volumes: readonly VolumeResource[]): number {
  const counted = volumes.filter(
    (each) => !each.metadata.deletionTimestamp && !isRetired(each) && each.status?.phase !== 'Failed',
  );
  return sum(counted.map(({ spec }) => roundedSizeBytes(spec.size)));
}

/** What the sizes of the pool's volumes may add up to. */
export const mostProvisionedBytes = ({ spec, status }: Pool): number =>
  spec.maxOvercommit === undefined ? Infinity : Math.floor(spec.maxOvercommit * (status?.capacityBytes ?? 0));

const isNew = ({ status }: VolumeResource) => (status?.phase ?? 'Pending') === 'Pending';
const turnOf = ({ metadata }: VolumeResource) => `${metadata.creationTimestamp ?? ''} ${metadata.name}`;

/** Why the volume of that name may not have this size, if it may not. Only a pool with a cap has its volumes listed. */
export async function whyOvercommitted(store: Store, pool: Pool, name: string, sizeBytes: number) {
  const mostBytes = mostProvisionedBytes(pool);
  if (mostBytes === Infinity) return undefined;
  const all = (await store.list(ErasureVolume)).filter(({ spec }) => spec.pool === pool.metadata.name);
  const own = all.find(({ metadata }) => metadata.name === name);
  // Of volumes that are made at once, the earliest get the room.
  const isBehind = (other: VolumeResource) => own && isNew(own) && isNew(other) && turnOf(other) > turnOf(own);
  const others = all.filter((each) => each !== own && !isBehind(each));
  const leftBytes = Math.max(0, mostBytes - provisionedBytesOf(others));
  if (sizeBytes <= leftBytes) return undefined;
  return `Pool ${pool.metadata.name} has ${inBytes(leftBytes)} left to promise under its maxOvercommit of ${pool.spec.maxOvercommit ?? ''}, and this volume needs ${inBytes(sizeBytes)}. Raise that, add disks or delete volumes.`;
}
