// Sorts the cluster's snapshots by volume, once for all of an engine's volumes. Each then hears only of its own.
import type { Store, Watch } from '../../crds/store.js';
import { ErasureSnapshot, type SnapshotResource } from '../../crds/volume.js';
import { groupBy } from '../../system/collections.js';
import type { VolumeId } from '../../system/ids.js';

export interface OwnSnapshots {
  /** Those that ask for the volume by its name, and those that it has taken. */
  readonly items: readonly SnapshotResource[];
  stop(): Promise<void>;
}

interface Follower {
  readonly name: string;
  readonly id: VolumeId;
  readonly onChange: () => void;
  items: readonly SnapshotResource[];
}

export class SnapshotWatch {
  private readonly followers = new Set<Follower>();
  private watch?: Watch<SnapshotResource>;
  private byName = new Map<string, SnapshotResource[]>();
  private byVolumeId = new Map<VolumeId | undefined, SnapshotResource[]>();

  constructor(private readonly store: Store) {}

  /** `onChange` is not called for the items that are there at once. */
  follow(name: string, id: VolumeId, onChange: () => void): OwnSnapshots {
    const follower: Follower = { name, id, onChange, items: this.itemsOf(name, id) };
    this.followers.add(follower);
    this.watch ??= this.store.watch(ErasureSnapshot, () => this.regroup());
    return {
      get items() {
        return follower.items;
      },
      stop: () => this.remove(follower),
    };
  }

  private async remove(follower: Follower): Promise<void> {
    if (!this.followers.delete(follower) || this.followers.size > 0) return;
    const { watch } = this;
    this.watch = undefined;
    this.regroup();
    await watch?.stop();
  }

  private regroup(): void {
    const all = [...(this.watch?.items.values() ?? [])];
    this.byName = groupBy(all, ({ spec }) => spec.volume);
    this.byVolumeId = groupBy(all, ({ status }) => status?.volumeId);
    for (const follower of this.followers) {
      const [before, items] = [follower.items, this.itemsOf(follower.name, follower.id)];
      follower.items = items;
      if (items.length !== before.length || items.some((each, index) => each !== before[index])) follower.onChange();
    }
  }

  private itemsOf(name: string, id: VolumeId): SnapshotResource[] {
    const renamed = this.byVolumeId.get(id)?.filter(({ spec }) => spec.volume !== name) ?? [];
    return [...(this.byName.get(name) ?? []), ...renamed];
  }
}
