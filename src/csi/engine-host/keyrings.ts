// The keys of a node's encrypted volumes. A passphrase comes with the kubelet's call and is not kept. The data key is kept
// in the volume's export, so that the next engine serves the mount with no API server. That must be in memory alone.
import { Fault } from '../../system/fault.js';
import type { Files } from '../../system/files.js';
import { Semaphore } from '../../system/limits.js';
import { Keyring } from '../../volume/frames/keys.js';
import { passphraseOf } from '../../volume/frames/passphrase.js';
import type { VolumeSecrets } from '../engine-protocol.js';

/** The types that statfs gives tmpfs and ramfs, with which a filesystem's id starts. */
const IN_MEMORY = ['1021994-', '858458f6-'];

export const SECRET_HINT =
  'It is the key passphrase of the Secret that the StorageClass names in csi.storage.k8s.io/node-stage-secret-name';

export class Keyrings {
  private readonly stretching = new Semaphore(1);

  constructor(
    private readonly files: Files,
    private readonly runDir: string,
  ) {}

  /** Undefined if the Secret has no passphrase. */
  async of({ passphrase, previousPassphrase }: VolumeSecrets = {}): Promise<Keyring | undefined> {
    if (passphrase === undefined) return undefined;
    const { id } = await this.files.filesystem(this.runDir);
    if (!IN_MEMORY.some((type) => id.startsWith(type)))
      throw new Fault(
        'Failed',
        `${this.runDir} is not a tmpfs on this node, so an encrypted volume's key would reach a disk`,
      );
    const secrets = {
      passphrase: passphraseOf(passphrase, "the Secret's passphrase"),
      previousPassphrase: previousPassphrase
        ? passphraseOf(previousPassphrase, "the Secret's previousPassphrase")
        : undefined,
    };
    return new Keyring(secrets, this.stretching);
  }
}
