// Deletes the pods of a dead node without waiting for its kubelet, so that their controllers start them elsewhere.
//
// Kubernetes does not, since the node may only be cut off and its pods still be writing. Here the next owner fences them.
import { isNotReady, Workload, type ClusterNode } from '../../crds/core.js';
import { engineLeaseName } from '../../crds/engine-lease.js';
import type { VolumeResource } from '../../crds/volume.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { ignoring } from '../../system/fault.js';
import { announce } from '../events.js';
import type { ResourceCache } from '../resource-cache.js';
import { isJournalSilent } from '../volume/owner-silence.js';
import { VolumeUsers } from './workloads.js';

export class DeadNodes {
  private readonly queue: WorkQueue;
  private readonly users: VolumeUsers;
  /** Since when this controller has seen each node NotReady. */
  private readonly downSinceMs = new Map<string, number>();

  constructor(
    private readonly cache: ResourceCache,
    private readonly surveyOf: (pool: string) => PoolSurvey | undefined,
    private readonly afterMs: number,
  ) {
    this.users = new VolumeUsers(cache.cluster);
    const options = { activity: "moving a dead node's pods", keyField: 'node', concurrency: 4 };
    this.queue = cache.newQueue({ ...options, maxRetryMs: 10 * cache.timing.passMs }, (node) => this.reconcile(node));
    void cache.ready().then(() => cache.nodes.subscribe((name, _, node) => this.note(name, node)));
  }

  private note(name: string, node: ClusterNode | undefined): void {
    if (!node || !isNotReady(node)) return void this.downSinceMs.delete(name);
    if (!this.downSinceMs.has(name)) this.downSinceMs.set(name, this.cache.cluster.system.clock.now());
    this.queue.add(name);
  }

  private async reconcile(node: string): Promise<Outcome> {
    const { cluster, timing } = this.cache;
    const sinceMs = this.downSinceMs.get(node);
    if (sinceMs === undefined) return DONE;
    const leftMs = sinceMs + this.afterMs - cluster.system.clock.now();
    if (leftMs > 0) return { againMs: leftMs };
    const later = { againMs: 5 * timing.passMs };
    if (!this.isDead(node)) return later;
    for (const { pod, hasOthers, controller } of await this.users.on(node)) {
      // Nothing would fence another driver's volume, and a DaemonSet's pod has nowhere else to go.
      if (hasOthers || controller === undefined || controller === 'DaemonSet') continue;
      if (!this.isDead(node)) return later;
      await cluster.store.remove(Workload, pod, { atOnce: true }).catch(ignoring('NotFound'));
      const message = `Node ${node} is dead, so the pod is deleted for its ${controller} to start it elsewhere.`;
      await announce(cluster, Workload, pod, { type: 'Warning', reason: 'NodeDead', message });
    }
    return DONE;
  }

  /** Not if only its kubelet or its way to the API server has failed, nor if most nodes seem so, which points to the control plane. */
  private isDead(node: string): boolean {
    const { nodes, volumes, liveness } = this.cache;
    if (!this.downSinceMs.has(node) || 2 * this.downSinceMs.size > nodes.items.size) return false;
    const hasLapsed = (lease: string) => liveness.of(lease) === 'dead';
    const isServed = ({ spec, status }: VolumeResource) =>
      status?.owner?.node === node &&
      (!this.cache.leaseNamesOf(status).every(hasLapsed) ||
        (!!status.journal && !isJournalSilent(this.cache, this.surveyOf(spec.pool), status)));
    return hasLapsed(engineLeaseName(node)) && ![...volumes.items.values()].some(isServed);
  }
}
