// What the command line and the CSI driver both ask of volumes and snapshots.
import { update } from '../crds/store.js';
import { bytesOf } from '../crds/units.js';
import { ErasureSnapshot, ErasureVolume, type VolumeResource } from '../crds/volume.js';
import type { ControlPlane } from '../pool/client.js';
import { poll } from '../system/clock.js';
import { Fault, ignoring } from '../system/fault.js';
import { findVolume, isVisible, sizeOf } from './lifecycle.js';
import { outwaitOwner } from './ownership.js';

export const MAX_VOLUME_BYTES = 2 ** 50;

/** The controller may be working on the same resource. */
export const RETRIES = { everyMs: 100, forMs: 30_000 };

export function quantityOf(bytes: number): string {
  if (bytes < 4096 || bytes > MAX_VOLUME_BYTES)
    throw new Fault('Invalid', `a volume's size is from 4Ki to 1Pi, and ${bytes} bytes is not`);
  const power = [5, 4, 3, 2, 1].find((each) => bytes % 1024 ** each === 0);
  return power ? `${bytes / 1024 ** power}${'KMGTP'.charAt(power - 1)}i` : String(bytes);
}

export async function growVolume({ store }: ControlPlane, name: string, size: number): Promise<VolumeResource> {
  const found = await findVolume(store, name);
  return update(store, ErasureVolume, name, (current) => {
    if (current?.status?.id !== found.status.id) throw new Fault('NotFound', `volume ${name} has been deleted`);
    if (size < bytesOf(current.spec.size))
      throw new Fault('Invalid', `volume ${name} has ${sizeOf(current)} bytes, and cannot shrink to ${size}`);
    return { ...current, spec: { ...current.spec, size: quantityOf(size) } };
  });
}

/** Deletes a volume that has no live owner. Its space is freed afterwards, by `reap`. */
export async function markDeleted(plane: ControlPlane, name: string, leaseMs: number): Promise<VolumeResource> {
  const { system, store } = plane;
  let silent: string | undefined;
  const marked = await poll(system.clock, { ...RETRIES, forMs: RETRIES.forMs + leaseMs }, async () => {
    const volume = await store.get(ErasureVolume, name);
    if (!volume || !isVisible(volume)) throw new Fault('NotFound', `there is no volume '${name}'`);
    const token = volume.status?.owner?.token;
    if (token !== silent) await outwaitOwner(plane, volume, leaseMs);
    silent = token;
    return store.remove(ErasureVolume, volume).then(() => volume, ignoring('Conflict'));
  });
  if (!marked) throw new Fault('Conflict', `volume ${name} keeps changing; try again`);
  return marked;
}

export async function deleteSnapshot({ system, store }: ControlPlane, name: string): Promise<void> {
  const deleted = await poll(system.clock, RETRIES, async () => {
    const snapshot = await store.get(ErasureSnapshot, name);
    if (!snapshot) throw new Fault('NotFound', `there is no snapshot '${name}'`);
    return store.remove(ErasureSnapshot, snapshot).then(() => true, ignoring('Conflict'));
  });
  if (!deleted) throw new Fault('Conflict', `snapshot ${name} keeps changing; try again`);
}
