// Garbage collection: finishes the puts and deletions that clients left half done, and forgets nodes that are gone.
// It acts only after the client or agent concerned has had time to act itself. Only controller.ts starts it.
import { Lease } from '../../crds/core.js';
import { engineLeaseName, isEngineLease } from '../../crds/engine-lease.js';
import { withoutFinalizer } from '../../crds/kind.js';
import { agentLeaseName, ErasureNode } from '../../crds/node.js';
import { ErasureObject, type StoredObject } from '../../crds/object.js';
import { ErasurePlacement } from '../../crds/placement.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import { endPut, isOutdated, needsSettling, settle } from '../../objects/lifecycle.js';
import type { Agents } from '../../pool/agents.js';
import { ensure } from '../../system/collections.js';
import { AGENT_AWAY, ignoring } from '../../system/fault.js';
import { tolerating, withLogFields } from '../../system/system.js';
import { announce } from '../events.js';
import type { ResourceCache } from '../resource-cache.js';
import { choreForSnapshot, choreForVolume, type Chore } from './identities.js';

const CONCURRENCY = 4;

export class GarbageCollector {
  private readonly queues: Record<'objects' | 'nodes' | 'leases' | 'volumes' | 'snapshots', WorkQueue>;
  /** When each unfinished object last changed. */
  private readonly changedAtMs = new Map<string, number>();
  /** Since when each ErasureNode has had neither a Node nor a live agent. */
  private readonly orphanedAtMs = new Map<string, number>();

  constructor(
    private readonly cache: ResourceCache,
    private readonly agentsOf: (pool: string) => Agents | undefined,
  ) {
    const { store } = cache.cluster;
    const queueOf = (keyField: string, reconcile: (name: string) => Promise<Outcome>) =>
      cache.newQueue({ activity: 'cleaning up', keyField, concurrency: CONCURRENCY }, reconcile);
    this.queues = {
      objects: queueOf('object', (name) => this.reconcileObject(name)),
      nodes: queueOf('node', (name) => this.reconcileNode(name)),
      leases: queueOf('lease', (name) => this.reconcileEngineLease(name)),
      volumes: queueOf('volume', (name) => this.runChore(choreForVolume(store, cache.volumes.items.get(name)))),
      snapshots: queueOf('snapshot', (name) => this.runChore(choreForSnapshot(store, cache.snapshots.items.get(name)))),
    };
    void cache.ready().then(() => this.subscribe());
  }

  async stop(): Promise<void> {
    await Promise.all(Object.values(this.queues).map((queue) => queue.stop()));
  }

  private subscribe(): void {
    const { cache, queues } = this;
    const { store, system } = cache.cluster;
    cache.objects.subscribe((name, before, after) => {
      if (!after || !(after.spec.writer ?? needsSettling(after))) return void this.changedAtMs.delete(name);
      if (before !== after) this.changedAtMs.set(name, system.clock.now());
      queues.objects.add(name);
    });
    cache.volumes.subscribe((name, _, volume) => {
      if (choreForVolume(store, volume)) queues.volumes.add(name);
    });
    cache.snapshots.subscribe((name, _, snapshot) => {
      if (choreForSnapshot(store, snapshot)) queues.snapshots.add(name);
    });
    for (const informer of [cache.agents, cache.nodes]) informer.subscribe((name) => queues.nodes.add(name));
    const wakeNodeless = () =>
      queues.nodes.addAll([...cache.agents.items.keys()].filter((name) => !cache.nodes.items.has(name)));
    cache.placements.subscribe(wakeNodeless);
    cache.onLivenessChange(wakeNodeless);
    cache.onLivenessChange((name) => isEngineLease(name) && queues.leases.add(name));
    cache.nodes.subscribe((name, _, node) => node ?? queues.leases.add(engineLeaseName(name)));
  }

  /** After a write: lets the cache catch up, and then checks that nothing is left to do. */
  private checkLater(): Outcome {
    const { passMs } = this.cache.timing;
    return { againMs: passMs, restMs: passMs };
  }

  private async runChore(chore: Chore | undefined): Promise<Outcome> {
    if (!chore) return DONE;
    await chore().catch(ignoring('Conflict', 'NotFound'));
    return this.checkLater();
  }

  private async reconcileObject(name: string): Promise<Outcome> {
    const { objects, cluster, timing } = this.cache;
    const [object, changedAtMs] = [objects.items.get(name), this.changedAtMs.get(name)];
    if (!object || changedAtMs === undefined) return DONE;
    // The client that made a change is given time to see it through.
    const graceMs = needsSettling(object) ? timing.settleMs : timing.abandonMs;
    const leftMs = changedAtMs + graceMs - cluster.system.clock.now();
    if (leftMs > 0) return { againMs: leftMs };
    const system = withLogFields(cluster.system, { pool: object.spec.pool, object: name });
    await this.finish(object).catch(
      tolerating(system, 'finishing a put or a deletion', 'Conflict', 'NotFound', 'Unavailable', ...AGENT_AWAY),
    );
    return this.checkLater();
  }

  private async finish(object: StoredObject): Promise<void> {
    const { cluster } = this.cache;
    const { store } = cluster;
    const agents = this.agentsOf(object.spec.pool);
    if (!needsSettling(object)) {
      // A resource restored from a backup can show a put that went on to commit. Only the disks can tell.
      if (agents ? await isOutdated(store, agents, object) : object.spec.root) return;
      object = await endPut(store, object);
      const message = 'A put went silent, and was ended. What it wrote is deleted.';
      await announce(cluster, ErasureObject, object, { type: 'Warning', reason: 'PutAbandoned', message });
    }
    if (agents) return settle(store, agents, object);
    if (await store.get(ErasurePlacement, object.spec.pool)) return;
    // The object's pool is gone, so there are no agents to tell.
    if (object.metadata.deletionTimestamp) await store.replace(ErasureObject, withoutFinalizer(object));
    else if (!object.spec.root) await store.remove(ErasureObject, object);
  }

  /** Removes the Lease of a dead engine whose Node is gone. */
  private async reconcileEngineLease(name: string): Promise<Outcome> {
    const { leases, nodes, liveness, cluster } = this.cache;
    const lease = leases.items.get(name);
    if (!lease || liveness.of(name) !== 'dead' || nodes.items.has(lease.spec.holderIdentity ?? '')) return DONE;
    return this.runChore(() => cluster.store.remove(Lease, lease));
  }

  /** Removes an ErasureNode, and its Lease, once it has no Node, no live agent and no part in a placement. */
  private async reconcileNode(name: string): Promise<Outcome> {
    const { agents, nodes, placements, leases, livenessOf, cluster, timing } = this.cache;
    const agent = agents.items.get(name);
    if (!agent || nodes.items.has(name) || livenessOf(name) !== 'dead') {
      this.orphanedAtMs.delete(name);
      return DONE;
    }
    const nowMs = cluster.system.clock.now();
    // An agent that is starting writes its Lease only after its ErasureNode.
    const leftMs = ensure(this.orphanedAtMs, name, () => nowMs) + timing.settleMs - nowMs;
    if (leftMs > 0) return { againMs: leftMs };
    if ([...placements.items.values()].some(({ spec }) => spec.nodes.some((node) => node.name === name))) return DONE;
    const lease = leases.items.get(agentLeaseName(name));
    if (lease) await cluster.store.remove(Lease, lease).catch(ignoring('NotFound'));
    await cluster.store.remove(ErasureNode, agent).catch(ignoring('NotFound'));
    return this.checkLater();
  }
}
