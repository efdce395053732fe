// Restarts the pods whose block device has died, as when its holder was killed. A new pod gets a new device.
//
// The engine marks the volume, and takes the mark off when it gives out the next device. So does this, once it has acted.
import { Workload } from '../../crds/core.js';
import { updateStatus } from '../../crds/store.js';
import { ErasureVolume, type VolumeResource } from '../../crds/volume.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import { ignoring } from '../../system/fault.js';
import { announce } from '../events.js';
import type { ResourceCache } from '../resource-cache.js';
import { VolumeUsers, type VolumeUser } from './workloads.js';

const lostOn = ({ status }: Partial<VolumeResource> = {}) =>
  status?.owner?.deviceLost ? status.owner.node : undefined;

const unmarked = (volume: VolumeResource): VolumeResource =>
  volume.status?.owner
    ? { ...volume, status: { ...volume.status, owner: { ...volume.status.owner, deviceLost: undefined } } }
    : volume;

export class LostDevices {
  private readonly queue: WorkQueue;
  private readonly users: VolumeUsers;

  constructor(private readonly cache: ResourceCache) {
    this.users = new VolumeUsers(cache.cluster);
    const options = { activity: 'restarting pods whose devices have died', keyField: 'node', concurrency: 4 };
    this.queue = cache.newQueue({ ...options, maxRetryMs: 10 * cache.timing.passMs }, (node) => this.reconcile(node));
    void cache.ready().then(() =>
      cache.volumes.subscribe((_, __, volume) => {
        const node = lostOn(volume);
        if (node !== undefined) this.queue.add(node);
      }),
    );
  }

  private async reconcile(node: string): Promise<Outcome> {
    const { cluster, volumes, timing } = this.cache;
    const marked = [...volumes.items].flatMap(([name, volume]) => (lostOn(volume) === node ? name : []));
    if (marked.length === 0) return DONE;
    const users = await this.users.on(node);
    // Read after the pods: while the mark stands, none of those has got a new device.
    const lost: string[] = [];
    for (const name of marked) if (lostOn(await cluster.store.get(ErasureVolume, name)) === node) lost.push(name);
    for (const user of users) {
      const volume = user.volumes.find((each) => lost.includes(each));
      if (volume !== undefined && !user.pod.metadata.deletionTimestamp) await this.restart(user, volume);
    }
    for (const name of lost)
      await updateStatus(cluster.store, ErasureVolume, name, unmarked).catch(ignoring('NotFound'));
    return { restMs: timing.passMs };
  }

  private async restart({ pod, controller }: VolumeUser, volume: string): Promise<void> {
    const { cluster } = this.cache;
    // A pod that is crashing on its dead device changes all the time, so only its uid is insisted on.
    const anyVersion = { ...pod, metadata: { ...pod.metadata, resourceVersion: undefined } };
    if (controller) await cluster.store.remove(Workload, anyVersion).catch(ignoring('NotFound', 'Conflict'));
    const remedy = controller ? `The pod is deleted for its ${controller} to start it again.` : 'Make the pod again.';
    const message = `The device of volume ${volume} has died, and all that was flushed is safe. ${remedy}`;
    await announce(cluster, Workload, pod, { type: 'Warning', reason: 'DeviceLost', message });
  }
}
