// Gives a volume its passphrase, or another. Both open the volume for a moment, since its checkpoint has the wrapped key.
import { hostname } from 'node:os';
import type { VolumeResource } from '../crds/volume.js';
import type { Cluster } from '../pool/client.js';
import { tolerating } from '../system/system.js';
import { Keyring, type Secrets } from '../volume/frames/keys.js';
import { openVolume } from '../volume/open.js';
import { createVolume, deleteVolume } from './volumes.js';

export async function storeKey(cluster: Cluster, name: string, secrets: Secrets, leaseMs: number): Promise<void> {
  await (await openVolume(cluster, name, { node: hostname(), leaseMs, keyring: new Keyring(secrets) })).release();
}

/** A volume that cannot be given the passphrase is deleted again, or whoever first served it would choose one. */
export async function createEncryptedVolume(
  cluster: Cluster,
  name: string,
  spec: VolumeResource['spec'],
  passphrase: Buffer,
  leaseMs: number,
): Promise<VolumeResource> {
  const volume = await createVolume(cluster, name, spec);
  try {
    await storeKey(cluster, name, { passphrase }, leaseMs);
    return volume;
  } catch (error) {
    await deleteVolume(cluster, name, leaseMs).catch(tolerating(cluster.system, 'removing a volume that has no key'));
    throw error;
  }
}
