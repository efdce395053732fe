// The certificate that an engine or an agent keeps on its node, in order to start again while the API server is down.
import { join } from 'node:path';
import { sameContent, type Store } from '../crds/store.js';
import { followIdentity } from '../kube/identity-secret.js';
import { IDENTITY } from '../local/directory.js';
import { sleep } from '../system/clock.js';
import { replaceFile } from '../system/durable.js';
import { ignoring } from '../system/fault.js';
import { Semaphore } from '../system/limits.js';
import { tolerating, type System } from '../system/system.js';
import type { Role } from '../wire/roles.js';
import type { Identity } from '../wire/tls.js';

export interface IdentityCache {
  readonly last?: Identity;
  keep(identity: Identity): Promise<void>;
}

export async function identityCache({ files }: System, directory: string): Promise<IdentityCache> {
  const path = join(directory, '.identity');
  const last = await IDENTITY.read(files, path).catch(ignoring('Damaged'));
  const writing = new Semaphore(1);
  let kept = last;
  const keep = async (identity: Identity) => {
    if (!sameContent(identity, kept))
      await replaceFile(files, path, [IDENTITY.encode(identity)], `${path}.${process.pid}`);
    kept = identity;
  };
  return { last, keep: (identity) => writing.run(() => keep(identity)) };
}

/** Follows the role's certificate and caches each renewal. With none at hand, waits for the Secret. */
export async function newestIdentity(
  system: System,
  store: Store,
  role: Role,
  cache?: IdentityCache,
  justRead?: Identity,
): Promise<{ current: () => Identity; stop(): Promise<void> }> {
  let latest = justRead ?? cache?.last;
  const renewed = (identity: Identity) => {
    latest = identity;
    void cache?.keep(identity).catch(tolerating(system, 'caching the certificate'));
  };
  const following = followIdentity(store, renewed, role);
  // The cached certificate may be outdated, so the API server gets a second to supply the current one.
  if (latest && !justRead) await Promise.race([following.current, sleep(system.clock, 1000)]);
  const first = latest ?? (await following.current)();
  return { current: () => latest ?? first, stop: () => following.stop() };
}

export async function engineIdentity(system: System, store: Store, directory: string): Promise<() => Identity> {
  return (await newestIdentity(system, store, 'engine', await identityCache(system, directory))).current;
}
