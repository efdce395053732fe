// A checkpoint's manifest in format 1: which volume it is, its map's tables, its segments and its snapshots.
import { constants } from 'node:buffer';
import { promisify } from 'node:util';
import { deflate, deflateSync, inflateSync } from 'node:zlib';
import * as z from 'zod';
import { id, natural } from '../../crds/kind.js';
import { blob, type Blob } from '../../crds/volume.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { at, chunked, ensure } from '../../system/collections.js';
import { Fault, messageOf } from '../../system/fault.js';
import type { RunId, VolumeId } from '../../system/ids.js';
import { PAGED_MANIFEST, type PagedManifest } from '../metadata/manifest.js';
import type { BlobReader } from '../read/blob-reader.js';
import { stripesOf } from '../space/blob-stripes.js';
import type { Sealed } from '../write/segment.js';
import { table, type Table } from './table.js';

/** `live` counts the pages that the tables name, some of which newer tables may hide. */
export interface CountedSegment extends Sealed {
  live: number;
}

/** A manifest cannot name itself, so a snapshot of this very checkpoint is stored without `checkpoint`. */
export const snapshotEntry = z.object({
  id: id.snapshot,
  name: z.string(),
  size: natural,
  checkpoint: blob.optional(),
});
export type SnapshotEntry = z.infer<typeof snapshotEntry>;

export interface Manifest {
  readonly volume: { id: VolumeId; name: string; size: number };
  /** The tables cover every segment below this number, and no other. */
  readonly nextSegment: number;
  readonly tables: readonly Table[];
  readonly segments: ReadonlyMap<number, CountedSegment>;
  readonly snapshots: readonly SnapshotEntry[];
}

/** A segment is stored as a row: its number, index among `runs`, seq, bytes, block bytes, pages and live pages. */
const COLUMNS = 7;

const WHAT = "the volume's checkpoint";

const FORMAT = new RecordFormat(
  'checkpoint',
  1,
  z.object({
    volume: z.object({ id: id.volume, name: z.string(), size: natural }),
    nextSegment: natural,
    tables: z.array(table),
    /** Each is a volume's id and a run. A clone has segments of other volumes. */
    runs: z.array(z.tuple([id.volume, id.run])),
    segments: z.array(z.number()),
    snapshots: z.array(snapshotEntry),
  }),
);

export async function encodeManifest({ volume, nextSegment, tables, segments, snapshots }: Manifest): Promise<Buffer> {
  const indexes = new Map<string, number>();
  const runs: [VolumeId, RunId][] = [];
  const rows: number[] = [];
  for (const [number, { blob: own, pages, live }] of segments) {
    const run = ensure(indexes, own.owner + own.run, () => runs.push([own.owner, own.run]) - 1);
    rows.push(number, run, own.seq, own.bytes, own.blockBytes, pages, live);
  }
  const text = FORMAT.encode({
    volume,
    nextSegment,
    tables: [...tables],
    runs,
    segments: rows,
    snapshots: [...snapshots],
  });
  return text.length < 256 << 10 ? deflateSync(text) : promisify(deflate)(text, { level: 1 });
}

function inflated(bytes: Buffer): Buffer {
  try {
    return inflateSync(bytes, { maxOutputLength: constants.MAX_STRING_LENGTH });
  } catch (error) {
    throw new Fault('Damaged', `${WHAT} is damaged: ${messageOf(error)}`);
  }
}

/** A manifest of either format. */
export async function readCheckpoint(blobs: BlobReader, root: Blob): Promise<Manifest | PagedManifest> {
  const record = inflated(await blobs.read(root));
  return FORMAT.wrote(record) ? decodeManifest(record, root) : PAGED_MANIFEST.decode(record, WHAT);
}

export async function readManifest(blobs: BlobReader, root: Blob): Promise<Manifest> {
  return decodeManifest(inflated(await blobs.read(root)), root);
}

function decodeManifest(record: Buffer, root: Blob): Manifest {
  const { runs, segments: rows, snapshots, ...rest } = FORMAT.decode(record, WHAT);
  const segments = chunked(rows, COLUMNS).map((row): [number, CountedSegment] => {
    const isSound = row.length === COLUMNS && row.slice(0, -1).every((each) => Number.isSafeInteger(each) && each >= 0);
    if (!isSound || at(row, 1) >= runs.length) throw new Fault('Damaged', `${WHAT} has a malformed segment`);
    const [owner, run] = at(runs, at(row, 1));
    const own = { owner, run, seq: at(row, 2), bytes: at(row, 3), blockBytes: at(row, 4) };
    return [at(row, 0), { blob: own, pages: at(row, 5), live: at(row, 6) }];
  });
  return { ...rest, segments: new Map(segments), snapshots: snapshots.map((each) => ({ checkpoint: root, ...each })) };
}

export function blobsOf({ tables, segments }: Pick<Manifest, 'tables' | 'segments'>): Blob[] {
  return [...tables.flatMap(({ parts }) => parts), ...segments.values()].map((each) => each.blob);
}

/** The volume's own stripes that these checkpoints need. */
export async function needsOf(
  blobs: BlobReader,
  volumeId: VolumeId,
  k: number,
  checkpoints: readonly Blob[],
): Promise<StripeSet> {
  let needs = StripeSet.EMPTY;
  for (const root of checkpoints)
    needs = needs.union(stripesOf(volumeId, k, [root, ...blobsOf(await readManifest(blobs, root))]));
  return needs;
}
