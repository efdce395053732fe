// How long each volume's owner has let its Lease lapse.
import { sameContent } from '../../crds/store.js';
import type { VolumeResource, VolumeStatus } from '../../crds/volume.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import type { ResourceCache } from '../resource-cache.js';

/** An owner that is cut off only from the API server still reaches its journal, three times in each term. */
export function isJournalSilent(cache: ResourceCache, survey: PoolSurvey | undefined, status: VolumeStatus): boolean {
  const { silentMs = 0 } = survey?.journals.find(({ id }) => id === status.id) ?? {};
  return silentMs >= (cache.ownerTermMs(status) ?? cache.timing.abandonMs / 4) * (2 / 3);
}

interface Owner {
  readonly leaseNames: readonly string[];
  silentSinceMs?: number;
}

/** Kept current from the watches and not by passes, which may be resting while a Lease is renewed and lapses again. */
export class OwnerSilence {
  /** By the volume's name. */
  private readonly owners = new Map<string, Owner>();

  constructor(private readonly cache: ResourceCache) {}

  /** The monotonic time from which the owner counts as silent, which may lie ahead. Undefined if alive or absent. */
  sinceMs(volumeName: string): number | undefined {
    return this.owners.get(volumeName)?.silentSinceMs;
  }

  volumeChanged(name: string, volume: VolumeResource | undefined): void {
    const status = volume?.status;
    if (!status?.owner) return void this.owners.delete(name);
    const owner = { leaseNames: this.cache.leaseNamesOf(status) };
    if (sameContent(this.owners.get(name)?.leaseNames, owner.leaseNames)) return;
    this.owners.set(name, owner);
    this.judge(owner);
  }

  /** Returns the names of the volumes whose owner writes that Lease. */
  livenessChanged(leaseName: string): string[] {
    const names: string[] = [];
    for (const [name, owner] of this.owners) {
      if (!owner.leaseNames.includes(leaseName)) continue;
      this.judge(owner);
      names.push(name);
    }
    return names;
  }

  private judge(owner: Owner): void {
    const { liveness, cluster, timing } = this.cache;
    if (owner.leaseNames.some((name) => liveness.of(name) !== 'dead')) owner.silentSinceMs = undefined;
    // Volumes and Leases come by separate watches, so a new owner can show before its Lease does.
    else owner.silentSinceMs ??= cluster.system.clock.now() + timing.passMs;
  }
}
