// The objects that one run of an engine is made of. start-run.ts builds them, and they call each other directly.
import type { ReadCache } from './cache/read-cache.js';
import type { DeviceState } from './device-state.js';
import type { Packer } from './frames/packer.js';
import type { Journal } from './journal/journal.js';
import type { PageMap } from './map/page-map.js';
import type { MapCache } from './map/table.js';
import type { MemoryShare } from './memory-budget.js';
import type { BlobReader } from './read/blob-reader.js';
import type { SegmentReader } from './read/segment-reader.js';
import type { RunContext } from './run-context.js';
import type { LiveSet } from './space/live-set.js';
import type { ScatteredRanges } from './space/scattered-ranges.js';
import type { Tuning } from './tuning.js';
import type { LocalFiles } from './write/local-files.js';
import type { SegmentMemory } from './write/segment-memory.js';
import type { Sealed } from './write/segment.js';
import type { StripeWriter } from './write/stripe-writer.js';
import type { WriteThrottle } from './write/throttle.js';

export interface Parts {
  readonly context: RunContext;
  /** The thresholds as they are now. Some follow the share, so they are read at each use. */
  readonly tuning: Tuning;
  readonly share: MemoryShare;
  readonly deviceState: DeviceState;
  readonly stripeWriter: StripeWriter;
  readonly liveSet: LiveSet;
  readonly journal: Journal;
  readonly map: PageMap;
  readonly mapCache: MapCache;
  readonly blobs: BlobReader;
  /** For compaction, whose traffic is counted apart. */
  readonly upkeepBlobs: BlobReader;
  readonly readCache?: ReadCache | undefined;
  readonly scattered: ScatteredRanges;
  readonly segments: SegmentReader;
  readonly packer: Packer;
  readonly throttle: WriteThrottle;
  readonly memory: SegmentMemory;
  /** The segments that are stored as stripes and are not in the index yet, by number. */
  readonly sealedSegments: Map<number, Sealed>;
  /** Absent for an owner that cannot be resumed, such as the controller. */
  readonly local?: LocalFiles;
}
