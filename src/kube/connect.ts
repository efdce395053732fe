// Kubernetes as a Store (crds/store.ts), with list-watch, work queues and leader election on top.
//
// Every request has a deadline, and every failure is a Fault. A write is a compare-and-swap, and is sent again only
// when the server has throttled it. A resource counts as absent only when the API server itself says so.
// Daemons and commands connect here; all other code sees only a Store. memory-store.ts stands in for a local pool.
import type { Store } from '../crds/store.js';
import type { System } from '../system/system.js';
import { Api } from './api.js';
import { kubeconfigPaths, serviceAccountCredentials } from './credentials.js';
import { SmallTransport } from './small-transport.js';
import { KubeStore } from './store.js';
import type { Transport } from './transport.js';

export interface KubeFlags {
  readonly kubeconfig?: string;
  readonly context?: string;
  /** Where unilrc is installed. */
  readonly namespace: string;
}

/** `small` is for the processes that run on every node: in a pod, it never loads @kubernetes/client-node. */
export type TransportKind = 'library' | 'small';

export interface KubeConnection {
  readonly store: Store;
  /** For `unilrc doctor`, which needs more of Kubernetes than resources. */
  readonly api: Api;
  readonly server: string;
  readonly close: () => void;
}

export async function connectToKubernetes(
  system: System,
  flags: KubeFlags,
  kind: TransportKind,
): Promise<KubeConnection> {
  const transport = await openTransport(flags, kind);
  const api = new Api(transport);
  const store = new KubeStore(system, api, flags.namespace);
  return { store, api, server: transport.server, close: () => transport.close() };
}

export async function openTransport({ kubeconfig, context }: KubeFlags, kind: TransportKind): Promise<Transport> {
  const paths = kubeconfigPaths(kubeconfig);
  const isInPod = paths.length === 0;
  if (kind === 'small' && isInPod) return new SmallTransport(serviceAccountCredentials());
  const { Kubeconfig } = await import('./kubeconfig.js');
  const config = isInPod ? Kubeconfig.ofServiceAccount() : Kubeconfig.ofFiles(paths, context);
  if (kind === 'small') return new SmallTransport(config);
  const { LibraryTransport } = await import('./library-transport.js');
  return new LibraryTransport(config);
}
