// From the global options to a store, a network and a pool.
import { Secret } from '../crds/core.js';
import type { Store } from '../crds/store.js';
import { Api } from '../kube/api.js';
import { findCredentials } from '../kube/credentials.js';
import { KubeStore } from '../kube/store.js';
import { Directory } from '../local/directory.js';
import { findPool, openPool, type Cluster, type ControlPlane, type PoolClient } from '../pool/client.js';
import { sleep } from '../system/clock.js';
import { Fault, ignoring } from '../system/fault.js';
import { realSystem, type System } from '../system/system.js';
import { followIdentity, IDENTITY_SECRET, identityIn } from '../wire/identity.js';
import { TlsNetwork } from '../wire/tls.js';
import type { Globals } from './arguments.js';
import type { IdentityCache } from './node-state.js';

export async function kubeStore(
  system: System,
  globals: Globals,
): Promise<{ store: Store; server: string; close: () => void }> {
  const credentials = await findCredentials(globals);
  const api = new Api(credentials);
  return { server: credentials.server, store: new KubeStore(system, api, globals.namespace), close: () => api.close() };
}

export async function withCluster<T>(
  globals: Globals,
  use: (cluster: Cluster) => Promise<T>,
  system = realSystem(),
  cacheFor?: (server: string) => Promise<IdentityCache>,
): Promise<T> {
  if (globals.local !== undefined) {
    const cluster = await new Directory(system, globals.local).connect();
    return use(cluster).finally(() => cluster.store.close());
  }
  const { store, server, close } = await kubeStore(system, globals);
  try {
    const cache = await cacheFor?.(server);
    const reading = store.get(Secret, IDENTITY_SECRET);
    const secret = await (cache?.last
      ? Promise.race([reading.catch(ignoring('Unreachable')), sleep(system.clock, 1000)])
      : reading);
    const first = identityIn(secret?.data) ?? cache?.last;
    if (!first) {
      await findPool(store, globals.pool);
      const where = `namespace ${globals.namespace} has no Secret ${IDENTITY_SECRET}`;
      throw new Fault('NotFound', `${where}; start the controller, or name its namespace with --namespace`);
    }
    await cache?.keep(first);
    let current = () => first;
    const identity = followIdentity(store);
    void identity.current.then((latest) => (current = latest));
    return await use({ system, store, network: new TlsNetwork(() => current()) }).finally(() => identity.stop());
  } finally {
    close();
  }
}

/** For a command that calls no agent, and so needs neither the Secret nor the cluster's network. */
export async function withControlPlane<T>(globals: Globals, use: (plane: ControlPlane) => Promise<T>): Promise<T> {
  if (globals.local !== undefined) return withCluster(globals, use);
  const system = realSystem();
  const { store, close } = await kubeStore(system, globals);
  return use({ system, store }).finally(close);
}

export function withPool<T>(globals: Globals, use: (client: PoolClient) => Promise<T>, system?: System): Promise<T> {
  const open = async (cluster: Cluster) => {
    const client = await openPool(cluster, globals.pool);
    return use(client).finally(() => client.close());
  };
  return withCluster(globals, open, system);
}
