// Connects a command to the cluster or local pool that the global options name, and closes the connection afterwards.
import { Secret } from '../crds/core.js';
import type { Store } from '../crds/store.js';
import { newestIdentity, type IdentityCache } from '../daemons/identity-cache.js';
import { connectToKubernetes } from '../kube/connect.js';
import { IDENTITY_SECRET, identityIn } from '../kube/identity-secret.js';
import { LocalPoolDirectory } from '../local/directory.js';
import { findPool, openPool, type Cluster, type ControlPlane, type PoolClient } from '../pool/client.js';
import { Fault } from '../system/fault.js';
import { realSystem, type System } from '../system/system.js';
import { TlsNetwork, type Identity } from '../wire/tls.js';
import type { Globals } from './input/arguments.js';

async function readIdentity(store: Store, { pool, namespace }: Globals): Promise<Identity> {
  const identity = identityIn((await store.get(Secret, IDENTITY_SECRET))?.data);
  if (identity) return identity;
  // If the pool is missing too, that is the more useful error.
  await findPool(store, pool);
  const where = `namespace ${namespace} has no Secret ${IDENTITY_SECRET}`;
  throw new Fault('NotFound', `${where}; start the controller, or name its namespace with --namespace`);
}

/** With `cacheFor`, the certificate is cached on disk, so that the command can start while the API server is down. */
export async function withCluster<T>(
  globals: Globals,
  use: (cluster: Cluster) => Promise<T>,
  system = realSystem(),
  cacheFor?: (server: string) => Promise<IdentityCache>,
): Promise<T> {
  if (globals.local !== undefined) {
    const cluster = await new LocalPoolDirectory(system, globals.local).connect();
    return use(cluster).finally(() => cluster.store.close());
  }
  const { store, server, close } = await connectToKubernetes(system, globals, 'library');
  try {
    const cache = await cacheFor?.(server);
    const justRead = cache?.last ? undefined : await readIdentity(store, globals);
    if (justRead) await cache?.keep(justRead);
    const identity = await newestIdentity(system, store, 'admin', cache, justRead);
    return await use({ system, store, network: new TlsNetwork(identity.current) }).finally(() => identity.stop());
  } finally {
    close();
  }
}

/** For a command that calls no agent, and so needs neither the Secret nor the cluster's network. */
export async function withControlPlane<T>(globals: Globals, use: (plane: ControlPlane) => Promise<T>): Promise<T> {
  if (globals.local !== undefined) return withCluster(globals, use);
  const system = realSystem();
  const { store, close } = await connectToKubernetes(system, globals, 'library');
  return use({ system, store }).finally(close);
}

export function withPool<T>(globals: Globals, use: (client: PoolClient) => Promise<T>, system?: System): Promise<T> {
  const open = async (cluster: Cluster) => {
    const client = await openPool(cluster, globals.pool);
    return use(client).finally(() => client.close());
  };
  return withCluster(globals, open, system);
}
