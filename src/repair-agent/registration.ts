// How an agent makes itself known: its ErasureNode, and the Lease that says it is alive.
import { Lease, type LeaseResource } from '../crds/core.js';
import { renewed } from '../crds/lease.js';
import { agentLeaseName, ErasureNode, type StorageNode } from '../crds/node.js';
import { sameContent, update } from '../crds/store.js';
import type { Cluster } from '../pool/client.js';
import { ignoring } from '../system/fault.js';
import { Loop } from '../system/loop.js';

type Report = Pick<StorageNode, 'spec' | 'status'>;

export interface Registrant {
  readonly node: string;
  readonly leaseMs: number;
  /** The resource as last seen, if it has been. */
  seen(): StorageNode | undefined;
  /** Called once, with what the last agent on this node left. */
  resume(last: StorageNode | undefined): void;
  report(): Promise<Report>;
  /** Called when the resource says what the report does. */
  announced(): void;
}

/** The figure in use, until the new one differs by 1% of the whole. It spares the API server a write for each byte. */
export function steadied(shown: number | undefined, now: number, whole: number): number {
  return shown !== undefined && Math.abs(shown - now) < whole / 100 && now > 0 === shown > 0 ? shown : now;
}

export function register({ system, store }: Cluster, agent: Registrant): Loop[] {
  const { node, leaseMs } = agent;
  let resumed = false;
  let described = false;
  const description = new Loop(system, 'writing the ErasureNode', leaseMs / 3, async () => {
    if (!resumed) agent.resume(await store.get(ErasureNode, node));
    resumed = true;
    const { spec, status } = await agent.report();
    const seen = agent.seen();
    for (const disk of spec.disks) {
      const before = seen?.spec.disks.find(({ id }) => id === disk.id);
      disk.freeBytes = steadied(before?.freeBytes, disk.freeBytes, disk.capacityBytes);
      disk.capacityBytes = steadied(before?.capacityBytes, disk.capacityBytes, disk.capacityBytes);
    }
    if (!sameContent([seen?.spec, seen?.status], [spec, status])) {
      await update(store, ErasureNode, node, (current) => ({
        metadata: current?.metadata ?? { name: node },
        spec,
        status,
      }));
    }
    if (!described) heartbeat.wake();
    described = true;
    agent.announced();
  });

  const name = agentLeaseName(node);
  // It tells the controller of a restart that is too quick for the Lease to lapse.
  const acquireTime = renewed(system.clock, node, leaseMs).renewTime;
  let lease: LeaseResource | undefined;
  const heartbeat = new Loop(system, 'renewing the Lease', leaseMs / 3, async () => {
    // Otherwise the controller would take the last agent's disks for alive.
    if (!described) return;
    const renew = (current?: LeaseResource) => ({
      metadata: current?.metadata ?? { name },
      spec: { ...renewed(system.clock, node, leaseMs), acquireTime },
    });
    lease &&= await store.replace(Lease, renew(lease)).catch(ignoring('Conflict', 'NotFound'));
    lease ??= await update(store, Lease, name, renew);
  });
  return [description, heartbeat];
}
