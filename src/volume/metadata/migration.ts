// Moves an open volume from format 1 to format 2, beside its I/O. Only the map is rewritten, and no data.
//
// The tables are copied into new metadata from the oldest, while checkpoints of format 1 add newer ones. The last few are
// copied with checkpoints held off. Nothing names the copy until the next checkpoint, so after a crash it starts again.
import type { Agents } from '../../pool/agents.js';
import { assert } from '../../system/assert.js';
import { chunked } from '../../system/collections.js';
import type { Checkpointer } from '../map/checkpointer.js';
import { countPages } from '../map/extents.js';
import { stepsOf } from '../map/merge.js';
import type { TableIndex } from '../map/table-index.js';
import type { Table } from '../map/table.js';
import type { Parts } from '../parts.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { metadataOptions } from './load-index.js';
import { segmentRowOf } from './paged-compaction.js';
import { PagedIndex } from './paged-index.js';
import { VolumeMetadata } from './volume-metadata.js';

/** Rounds of copying, each of the tables that came during the last, before checkpoints are held off. */
const OPEN_ROUNDS = 2;
const SEGMENTS_AT_ONCE = 4096;

/** No large merge may be under way, and no compaction may run meanwhile. If it fails, the volume goes on as it was. */
export async function migrate(
  parts: Parts & { readonly writeBuffer: WriteBuffer },
  agents: Agents,
  checkpointer: Checkpointer,
  old: TableIndex,
): Promise<void> {
  const { blobs, context, liveSet, map, sealedSegments, tuning } = parts;
  const options = metadataOptions(parts);
  const { store } = options;
  const metadata = VolumeMetadata.create(options, false);
  /** By segment, the pages that the copied tables name. */
  const named = new Map<number, number>();
  let held: readonly Table[] = [];
  const holdNewTables = () => {
    assert(old.merging.length === held.length, 'no merge runs beside a migration, which would skip its tables');
    const added = old.tables.filter((table) => !held.includes(table));
    old.merging = held = old.tables;
    return added;
  };
  const copy = async (tables: readonly Table[], merges: boolean) => {
    for (const table of tables.toReversed()) {
      for await (const extents of stepsOf(blobs, table, tuning.mergeStepExtents)) {
        countPages(extents, named);
        await metadata.importExtents(extents, merges);
      }
    }
  };
  const switchOver = async () => {
    await copy(holdNewTables(), false);
    const used = [...old.segments].filter(([number]) => named.has(number));
    for (const some of chunked(used, SEGMENTS_AT_ONCE)) {
      const rows = some.map(([number, segment]) => ({
        ...segmentRowOf(parts, store, number, segment),
        neededPages: named.get(number) ?? 0,
        isShared: old.isShared(segment.blob),
      }));
      await metadata.importSegments(rows);
    }
    // Nothing is awaited from here on.
    const stillNamed = liveSet.stripesOf(
      [...used.map(([, segment]) => segment), ...sealedSegments.values()].map(({ blob }) => blob),
    );
    const superseded = liveSet.unacknowledged.added.minus(stillNamed).minus(liveSet.unfinished);
    const { snapshots, pinned } = old;
    store.draft = undefined;
    liveSet.goOnFrom(liveSet.unacknowledged);
    const start = { agents, store, metadata, snapshots, earlier: { snapshots, pinned }, superseded };
    map.index = new PagedIndex(parts, parts.writeBuffer, start);
    for (const table of old.tables) old.reader.forget(table);
    draft.length = 0;
  };

  const draft = (store.draft = liveSet.openDraft());
  old.isMigrating = true;
  try {
    for (let round = 0; round < OPEN_ROUNDS; round++)
      await copy(await checkpointer.exclusively(() => Promise.resolve(holdNewTables())), true);
    await checkpointer.exclusively(switchOver);
  } finally {
    liveSet.discard([...draft]);
    liveSet.closeDraft(draft);
    [old.merging, old.isMigrating] = [old.merging.filter((table) => !held.includes(table)), false];
  }
  await checkpointer.checkpoint();
  context.system.log.info({ segments: named.size }, 'the volume has been moved to format 2');
}
