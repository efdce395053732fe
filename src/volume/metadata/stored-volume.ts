// A committed checkpoint of format 2, opened for reading alone: by clones, by deletion and recovery, and by its owner
// when that needs a view that stands still.
import type { Blob } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import type { StripeSet } from '../../protocol/stripe-set.js';
import { Lru } from '../../system/collections.js';
import { pacer } from '../../system/pacer.js';
import { readCheckpoint, type SnapshotEntry } from '../map/manifest.js';
import { BlobReader } from '../read/blob-reader.js';
import { stripesOf } from '../space/blob-stripes.js';
import type { PieceCache } from './blobs.js';
import { readEarlierSnapshots } from './earlier-snapshots.js';
import type { PagedManifest } from './manifest.js';
import type { SegmentRow } from './segment-table.js';
import { snapshotsIn } from './snapshot-labels.js';
import { StripeBlobs } from './stripe-blobs.js';
import { VolumeMetadata } from './volume-metadata.js';

/** Enough for a scan, which reads each piece once. */
const SCAN_CACHE_BYTES = 1 << 20;

export class StoredVolume {
  private constructor(
    private readonly agents: Agents,
    readonly root: Blob,
    readonly manifest: PagedManifest,
    readonly store: StripeBlobs,
    readonly metadata: VolumeMetadata,
  ) {}

  /** Undefined if the checkpoint has format 1. */
  static async open(agents: Agents, root: Blob, cache?: PieceCache): Promise<StoredVolume | undefined> {
    const manifest = await readCheckpoint(new BlobReader(agents), root);
    return 'metadata' in manifest ? StoredVolume.of(agents, root, manifest, cache) : undefined;
  }

  static async of(agents: Agents, root: Blob, manifest: PagedManifest, cache: PieceCache = new Lru(SCAN_CACHE_BYTES)) {
    const store = new StripeBlobs(root.owner, new BlobReader(agents));
    const metadata = await VolumeMetadata.open({ store, cache, pace: pacer(agents.clock) }, manifest.metadata);
    return new StoredVolume(agents, root, manifest, store, metadata);
  }

  async snapshots(): Promise<SnapshotEntry[]> {
    const earlier = await readEarlierSnapshots(new BlobReader(this.agents), this.manifest.earlierSnapshots);
    return [...earlier.snapshots, ...snapshotsIn(this.root.owner, await this.metadata.labels())];
  }

  /** The stripes of the manifest, the metadata, and the segments that `isKept` takes. It reads the whole tree. */
  async stripes(isKept?: (segment: SegmentRow) => boolean): Promise<StripeSet> {
    const { root, metadata, store } = this;
    const { k } = this.agents.view.placement.code;
    let stripes = stripesOf(root.owner, k, [root]);
    for await (const names of metadata.allBlobs(isKept))
      stripes = stripes.union(stripesOf(root.owner, k, names.map(store.blobOf)));
    return stripes;
  }
}

/** A checkpoint of either format: whose it is, whether it is encrypted, and its snapshots. */
export async function describeCheckpoint(agents: Agents, root: Blob) {
  const manifest = await readCheckpoint(new BlobReader(agents), root);
  if (!('metadata' in manifest)) return { ...manifest, encrypted: undefined };
  return {
    volume: manifest.volume,
    encrypted: manifest.encryption && true,
    snapshots: await (await StoredVolume.of(agents, root, manifest)).snapshots(),
  };
}
