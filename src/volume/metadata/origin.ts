// The snapshot that a clone was made from, which shows through wherever the clone has no extent of its own.
//
// The snapshot's volume goes on compacting, so its pages move. Its newest root is in its live list, which needs no API
// server. Any root that has the snapshot gives the same bytes, so the root is fetched again only after a failure.
import type { Blob } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { sampleNewestHead } from '../../pool/lists/fetch.js';
import { isTombstone } from '../../protocol/live-list.js';
import { Fault } from '../../system/fault.js';
import type { WrappedKey } from '../frames/keys.js';
import { endOf, holesIn, type Extent } from '../map/extents.js';
import type { Found, SegmentSource } from '../map/volume-index.js';
import type { PieceCache } from './blobs.js';
import { decodeLabel } from './snapshot-labels.js';
import { StoredVolume } from './stored-volume.js';
import type { VolumeMetadata } from './volume-metadata.js';

interface View extends SegmentSource {
  readonly metadata: VolumeMetadata;
  readonly key: WrappedKey | undefined;
}

/** What the metadata has in these ranges, in the volume or in a snapshot, and below that what its origin has. */
export async function fillThrough(
  own: { metadata: VolumeMetadata; generation?: number; source?: SegmentSource },
  origin: Origin | undefined,
  holes: readonly Extent[],
): Promise<Found[]> {
  const { metadata, generation, source } = own;
  const found: Found[] = [];
  const left: Extent[][] = [];
  for (const hole of holes) {
    const extents = await metadata.resolve(hole.page, endOf(hole), generation);
    for (const extent of extents) found.push(source ? { ...extent, source } : extent);
    if (origin) left.push(holesIn(extents, hole.page, endOf(hole)));
  }
  return origin && left.some(({ length }) => length > 0) ? found.concat(await origin.fill(left.flat())) : found;
}

export class Origin {
  /** About how many of the snapshot's pages hold data. It is 0 until the snapshot has been opened. */
  usedPages = 0;
  private view?: Promise<View>;
  /** The origin's own origin. */
  private below?: Origin;

  constructor(
    private readonly agents: Agents,
    private readonly cache: PieceCache,
    readonly checkpoint: Blob,
  ) {}

  async fill(holes: readonly Extent[]): Promise<Found[]> {
    return this.using((view) =>
      fillThrough({ metadata: view.metadata, generation: this.checkpoint.seq, source: view }, this.below, holes),
    );
  }

  isEmpty(): Promise<boolean> {
    return this.using(
      async ({ metadata }) => !(await metadata.hasData(this.checkpoint.seq)) && (this.below?.isEmpty() ?? true),
    );
  }

  /** Its volume's data key, as that is wrapped now. A clone that has never been served has only its own origin's. */
  key(): Promise<WrappedKey | undefined> {
    return this.using(async ({ key }) => key ?? this.below?.key());
  }

  private async using<T>(use: (view: View) => Promise<T>): Promise<T> {
    const opening: Promise<View> = (this.view ??= this.open(() => this.forget(opening)));
    try {
      return await use(await opening);
    } catch (error) {
      this.forget(opening);
      throw error;
    }
  }

  private forget(view: Promise<View>): void {
    if (this.view === view) this.view = undefined;
  }

  private async open(doubt: () => void): Promise<View> {
    const { agents, cache, checkpoint } = this;
    const { owner, run, seq: generation } = checkpoint;
    const head = await sampleNewestHead(agents, owner);
    if (head && isTombstone(head)) throw new Fault('Damaged', 'the snapshot that the volume was made from is gone');
    const stored = head?.root?.owner === owner ? await StoredVolume.open(agents, head.root, cache) : undefined;
    const bytes = stored?.metadata.snapshots.includes(generation) && (await stored.metadata.labelOf(generation));
    const label = bytes ? decodeLabel(owner, generation, bytes) : undefined;
    // After a salvage, an older root may have another snapshot, which never became ready, under that generation.
    if (!stored || label?.snapshot.checkpoint.run !== run)
      throw new Fault('Unavailable', 'no node within reach knows the snapshot that the volume was made from');
    const { metadata, manifest, store } = stored;
    this.usedPages = label.usedPages;
    this.below ??= manifest.origin && new Origin(agents, cache, manifest.origin);
    const sealedAs = (number: number) => metadata.segment(number).then((row) => row && store.sealedOf(row));
    return { metadata, key: manifest.encryption?.key, sealedAs, doubt };
  }
}
