// Who may change a volume. A process becomes the owner by raising the owner epoch with a compare-and-swap, and changes
// the ErasureVolume's status only while that names its token. Safety rests on the epoch; the Lease only avoids needless
// takeovers. Owners come here through open.ts, and whatever deletes a volume waits here for its owner to go.
import { Lease, type LeaseResource } from '../../crds/core.js';
import { engineLeaseName, isDeferred, tenuresIn } from '../../crds/engine-lease.js';
import { renewed, termMsOf } from '../../crds/lease.js';
import { sameContent, update, type Store } from '../../crds/store.js';
import { ErasureVolume, volumeLeaseName, type VolumeResource, type VolumeStatus } from '../../crds/volume.js';
import type { Cluster, ControlPlane } from '../../pool/client.js';
import { sleep } from '../../system/clock.js';
import { Fault, ignoring, isFault } from '../../system/fault.js';
import { asId, type OwnerToken, type VolumeId } from '../../system/ids.js';
import { Semaphore } from '../../system/limits.js';
import { newId } from '../../system/system.js';
import { findVolume } from '../provision.js';
import type { RunContext } from '../run-context.js';

/** One ownership of a volume: the volume's id, the owner epoch, and the owner's random token. Local files store it. */
export interface Tenure {
  readonly id: VolumeId;
  readonly epoch: number;
  readonly token: OwnerToken;
}

export interface TakeOptions {
  readonly node: string;
  readonly leaseMs: number;
  /** Take the volume even from an owner that is alive. */
  readonly force?: boolean;
  /** The tokens of owners that are known to be dead, and so are not waited for. */
  readonly deadTokens?: readonly OwnerToken[];
  /** For one short job, such as a snapshot. A brief owner displaces no other, and others wait for it to finish. */
  readonly brief?: boolean;
  /** With `brief`, for upkeep. Others do not wait, and take the volume from it at once. */
  readonly yields?: boolean;
  /** `node` is a Kubernetes Node, whose pods use the volume. */
  readonly mounted?: boolean;
  readonly signal?: AbortSignal;
}

/** The Leases that may show the owner to be alive: the volume's own, and its engine's while that lists the tenure. */
async function leasesOf(
  store: Store,
  id: VolumeId,
  owner: NonNullable<VolumeStatus['owner']>,
): Promise<LeaseResource[]> {
  const own = await store.get(Lease, volumeLeaseName(id));
  const engine = owner.mounted ? await store.get(Lease, engineLeaseName(owner.node)) : undefined;
  return [
    ...(own && !isDeferred(own) ? [own] : []),
    ...(engine && tenuresIn(engine).includes(owner.token) ? [engine] : []),
  ];
}

/** Resolves once the owner has let go, or its Lease has stood still for a term. Throws if it is renewed. */
export async function outwaitOwner(
  cluster: ControlPlane,
  volume: VolumeResource,
  leaseMs: number,
  signal?: AbortSignal,
): Promise<void> {
  const { system, store } = cluster;
  const { id = asId<'volume'>(''), owner } = volume.status ?? {};
  const { name } = volume.metadata;
  if (!owner || owner.yields) return;
  const first = await leasesOf(store, id, owner);
  const termMs = first.length > 0 ? Math.max(...first.map(termMsOf)) : leaseMs;
  const isRenewal = ({ metadata, spec }: LeaseResource) =>
    spec.renewTime !== first.find((each) => each.metadata.name === metadata.name)?.spec.renewTime;
  for (const startMs = system.clock.now(); system.clock.now() - startMs < termMs;) {
    await sleep(system.clock, 250, signal);
    signal?.throwIfAborted();
    if ((await store.get(ErasureVolume, name))?.status?.owner?.token !== owner.token) return;
    if ((await leasesOf(store, id, owner)).some(isRenewal) && !owner.brief) {
      const wayOut = owner.mounted ? 'only one node can have it, so stop its pods' : 'stop serving it';
      throw new Fault('Conflict', `volume ${name} is in use on ${owner.node}; ${wayOut} there first`);
    }
  }
}

/** Raises the owner epoch. Returns the resource as it was written. */
export async function takeVolume(
  cluster: Cluster,
  name: string,
  options: TakeOptions,
): Promise<[VolumeResource, Tenure]> {
  const { system, store } = cluster;
  const { node, brief, yields, mounted } = options;
  const owner = { token: newId<'token'>(system), node, brief, yields, mounted };
  const dead = new Set(options.deadTokens);
  for (let attempt = 0; ; attempt++) {
    const volume = await findVolume(store, name);
    const { status } = volume;
    // Only the token proves the swap: after a lost reply, it may be another taker that raised the epoch.
    if (status.owner?.token === owner.token)
      return [volume, { id: status.id, epoch: status.epoch, token: owner.token }];
    if (attempt === 20)
      throw new Fault(
        'Unavailable',
        `volume ${name} cannot be taken: its resource keeps changing, or cannot be written`,
      );
    if (status.owner && !options.force && !dead.has(status.owner.token)) {
      if (options.brief) throw new Fault('Conflict', `volume ${name} is in use on ${status.owner.node}`);
      await outwaitOwner(cluster, volume, options.leaseMs, options.signal);
      dead.add(status.owner.token);
      continue;
    }
    // `formatting` allows the volume to be formatted again. Any other kind of owner may write real data, and so clears
    // it.
    const formatting = options.mounted || options.brief ? status.formatting : undefined;
    const taken = { ...volume, status: { ...status, epoch: status.epoch + 1, owner, formatting } };
    await store.replaceStatus(ErasureVolume, taken).catch(ignoring('Conflict', 'Unreachable'));
  }
}

export class Ownership {
  private readonly oneAtATime = new Semaphore(1);

  constructor(
    private readonly cluster: Cluster,
    private readonly context: RunContext,
    readonly tenure: Tenure,
  ) {}

  /** Ends the run if the resource has a later owner epoch. An earlier one proves nothing, as the copy may be stale. */
  fenceIfReplaced({ status }: VolumeResource): void {
    const { id, epoch } = this.tenure;
    if (status?.id === id && status.epoch > epoch)
      this.context.fence(status.owner ? `taken over on ${status.owner.node}` : undefined);
  }

  /** The resource as it is now. Throws unless it names this owner. */
  async confirm(): Promise<VolumeResource & { status: VolumeStatus }> {
    const volume = await this.cluster.store.get(ErasureVolume, this.context.name);
    if (volume?.status?.owner?.token === this.tenure.token) return { ...volume, status: volume.status };
    if (volume) this.fenceIfReplaced(volume);
    this.context.signal.throwIfAborted();
    throw new Fault('Unavailable', 'its ErasureVolume does not name this owner');
  }

  change(edit: (status: VolumeStatus) => VolumeStatus): Promise<void> {
    return this.oneAtATime.run(async () => {
      for (let attempt = 1; ; attempt++) {
        const volume = await this.confirm();
        const status = edit(volume.status);
        try {
          if (!sameContent(status, volume.status))
            await this.cluster.store.replaceStatus(ErasureVolume, { ...volume, status });
          return;
        } catch (error) {
          if (!isFault(error, 'Conflict') || attempt === 10) throw error;
        }
      }
    });
  }

  async renew(termMs: number): Promise<void> {
    const { system, store } = this.cluster;
    const name = volumeLeaseName(this.tenure.id);
    await update(store, Lease, name, (lease) => ({
      metadata: lease?.metadata ?? { name },
      spec: renewed(system.clock, this.tenure.token, termMs),
    }));
  }
}
