// A volume's data key, and the passphrase that wraps it. The key is random and never changes, so a new passphrase
// rewrites no data. The wrapped key is in each of the volume's checkpoints, and so outlives Kubernetes.
import { createCipheriv, createDecipheriv, createHmac, scrypt } from 'node:crypto';
import * as z from 'zod';
import { ensure } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { Semaphore } from '../../system/limits.js';
import type { System } from '../../system/system.js';

export const DATA_KEY_BYTES = 32;
/** Some 32 MiB and a third of a second for each guess. Stored keys rest on these. */
const SCRYPT = { N: 2 ** 15, r: 8, p: 3, maxmem: 64 << 20 };
/** The wrapping key comes from a new salt each time and is used once, so this need not vary. */
const IV = Buffer.alloc(12);

const hex = (bytes: number) => z.string().regex(new RegExp(`^[0-9a-f]{${2 * bytes}}$`));

const wrappedKey = z.object({
  salt: hex(16),
  /** The data key under AES-256-GCM, and then the tag. */
  wrapped: hex(DATA_KEY_BYTES + 16),
  /** Tells whether a data key is this one, with no passphrase. */
  check: hex(16),
});
export type WrappedKey = z.infer<typeof wrappedKey>;

/** An encrypted volume has no key until it is first served. */
export const encryption = z.object({ key: wrappedKey.optional() });
export type Encryption = z.infer<typeof encryption>;

export interface Secrets {
  readonly passphrase?: Buffer | undefined;
  /** If this is the one that fits, the key is wrapped again with `passphrase`. */
  readonly previousPassphrase?: Buffer | undefined;
  /** For an engine that restarts, and has no passphrase. */
  readonly dataKey?: Buffer | undefined;
}

export interface Unwrapped {
  readonly key: Buffer;
  /** It took the previous passphrase. */
  readonly isOutdated: boolean;
}

const checkOf = (key: Buffer) => createHmac('sha256', key).update('unilrc data key check').digest('hex').slice(0, 32);

export class KeyRefusal extends Fault {
  constructor(message: string) {
    super('Invalid', message);
  }
}

export const needsPassphrase = (name: string): Fault =>
  new KeyRefusal(`volume ${name} is encrypted, and no passphrase was given`);

/** What one opening of a volume was given. */
export class Keyring {
  /** By salt, since a key is tried before a takeover and again after it. */
  private readonly tried = new Map<string, Promise<Unwrapped | undefined>>();

  /** Passphrases are stretched in `turns`, or many at once would take all of a process's threads. */
  constructor(
    private readonly secrets: Secrets,
    private readonly turns = new Semaphore(1),
  ) {}

  /** Throws unless one of the secrets fits. `name` is the volume's. */
  async unwrap(name: string, stored: WrappedKey): Promise<Unwrapped> {
    const found = await ensure(this.tried, stored.salt, () => this.tryAll(stored));
    if (found) return found;
    if (!this.secrets.passphrase) throw needsPassphrase(name);
    throw new KeyRefusal(`the passphrase is not the one that volume ${name} is encrypted with`);
  }

  async wrap(system: System, name: string, key: Buffer): Promise<WrappedKey> {
    const { passphrase } = this.secrets;
    if (!passphrase) throw needsPassphrase(name);
    const salt = system.randomBytes(16);
    const cipher = createCipheriv('aes-256-gcm', await this.stretch(passphrase, salt), IV);
    const wrapped = Buffer.concat([cipher.update(key), cipher.final(), cipher.getAuthTag()]);
    return { salt: salt.toString('hex'), wrapped: wrapped.toString('hex'), check: checkOf(key) };
  }

  private async tryAll(stored: WrappedKey): Promise<Unwrapped | undefined> {
    const { dataKey, passphrase, previousPassphrase } = this.secrets;
    if (dataKey && checkOf(dataKey) === stored.check) return { key: dataKey, isOutdated: false };
    for (const each of [passphrase, previousPassphrase]) {
      const key = each && (await this.tryOne(stored, each));
      if (key) return { key, isOutdated: each !== passphrase };
    }
    return undefined;
  }

  private async tryOne(stored: WrappedKey, passphrase: Buffer): Promise<Buffer | undefined> {
    const wrapped = Buffer.from(stored.wrapped, 'hex');
    const cipher = createDecipheriv('aes-256-gcm', await this.stretch(passphrase, Buffer.from(stored.salt, 'hex')), IV);
    const key = cipher.setAuthTag(wrapped.subarray(DATA_KEY_BYTES)).update(wrapped.subarray(0, DATA_KEY_BYTES));
    try {
      cipher.final();
      return key;
    } catch {
      return undefined;
    }
  }

  private stretch(passphrase: Buffer, salt: Buffer): Promise<Buffer> {
    return this.turns.run(
      () =>
        new Promise((resolve, reject) =>
          scrypt(passphrase, salt, 32, SCRYPT, (error, key) => (error ? reject(error) : resolve(key))),
        ),
    );
  }
}
