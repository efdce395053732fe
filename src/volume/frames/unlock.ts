// Gives a run its volume's data key, or refuses to serve. Nothing is written under a key before a checkpoint has it.
import { isEncrypted, type Blob, type VolumeResource } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Engine } from '../engine.js';
import { manifestAt } from '../metadata/load-index.js';
import { BlobReader } from '../read/blob-reader.js';
import { DATA_KEY_BYTES, KeyRefusal, needsPassphrase, type Keyring } from './keys.js';

/** To serve it would let the user believe that it is. */
const notEncrypted = (name: string) =>
  new KeyRefusal(`volume ${name} was not made encrypted, so it takes no passphrase`);

/** So that a wrong passphrase takes the volume from no owner. `root` is a late checkpoint, and `unlock` has the last word. */
export async function expectKeyFits(agents: Agents, volume: VolumeResource, root?: Blob, keyring?: Keyring) {
  const { name } = volume.metadata;
  if (!keyring && isEncrypted(volume)) throw needsPassphrase(name);
  if (!keyring) return;
  const manifest = await manifestAt(new BlobReader(agents), root).catch(ignoring('Unavailable', 'Damaged'));
  const encryption = manifest && 'metadata' in manifest ? manifest.encryption : undefined;
  if (!encryption && !isEncrypted(volume)) throw notEncrypted(name);
  if (encryption?.key) await keyring.unwrap(name, encryption.key);
}

export async function unlock(engine: Engine, keyring?: Keyring): Promise<void> {
  const { context, map, packer } = engine.parts;
  const { name, system } = context;
  if (!packer.encryption && keyring) throw notEncrypted(name);
  if (!packer.encryption) return;
  if (!keyring) throw needsPassphrase(name);
  if (!map.index.takesFrames) throw new Fault('Unavailable', `volume ${name} is encrypted, which needs format 2`);
  const own = packer.encryption.key;
  // A clone reads its origin's frames, and so shares its data key.
  const stored = own ?? (await map.index.inheritedKey());
  if (!stored && !(await map.isEmpty()))
    throw new Fault('Invalid', `volume ${name} holds data that was not encrypted; copy that to a new volume`);
  const { key, isOutdated } = stored
    ? await keyring.unwrap(name, stored)
    : { key: system.randomBytes(DATA_KEY_BYTES), isOutdated: true };
  if (!own || isOutdated) {
    packer.encryption = { key: await keyring.wrap(system, name, key) };
    await engine.checkpointer.checkpoint();
  }
  packer.key = key;
}
