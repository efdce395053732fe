// From the global options to a store, a network and a pool.
import { Secret } from '../crds/core.js';
import type { Store } from '../crds/store.js';
import { Api } from '../kube/api.js';
import { findCredentials } from '../kube/credentials.js';
import { KubeStore } from '../kube/store.js';
import { Directory } from '../local/directory.js';
import { findPool, openPool, type Cluster, type PoolClient } from '../pool/client.js';
import { Fault } from '../system/fault.js';
import { realSystem, type System } from '../system/system.js';
import { followIdentity, IDENTITY_SECRET, identityIn } from '../wire/identity.js';
import { TlsNetwork } from '../wire/tls.js';
import type { Globals } from './arguments.js';

export async function kubeStore(system: System, globals: Globals): Promise<{ store: Store; close: () => void }> {
  const api = new Api(await findCredentials(globals));
  return { store: new KubeStore(system, api, globals.namespace), close: () => api.close() };
}

export async function withCluster<T>(
  globals: Globals,
  use: (cluster: Cluster) => Promise<T>,
  system = realSystem(),
): Promise<T> {
  if (globals.local !== undefined) {
    const cluster = await new Directory(system, globals.local).connect();
    return use(cluster).finally(() => cluster.store.close());
  }
  const { store, close } = await kubeStore(system, globals);
  try {
    const first = identityIn((await store.get(Secret, IDENTITY_SECRET))?.data);
    if (!first) {
      await findPool(store, globals.pool);
      const where = `namespace ${globals.namespace} has no Secret ${IDENTITY_SECRET}`;
      throw new Fault('NotFound', `${where}; start the controller, or name its namespace with --namespace`);
    }
    let current = () => first;
    const identity = followIdentity(store);
    void identity.current.then((latest) => (current = latest));
    return await use({ system, store, network: new TlsNetwork(() => current()) }).finally(() => identity.stop());
  } finally {
    close();
  }
}

export function withPool<T>(globals: Globals, use: (client: PoolClient) => Promise<T>, system?: System): Promise<T> {
  const open = async (cluster: Cluster) => {
    const client = await openPool(cluster, globals.pool);
    return use(client).finally(() => client.close());
  };
  return withCluster(globals, open, system);
}
