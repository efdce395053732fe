// What the journal's entries say. The engine's local file holds the same fills. docs/formats.md has the layout.
import * as z from 'zod';
import { PAGE_BYTES } from '../../codec/checksum.js';
import { natural } from '../../crds/kind.js';
import { blob, compression, type Blob } from '../../crds/volume.js';
import { ENTRY_HEAD_BYTES } from '../../protocol/journal-methods.js';
import { sum } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { parseJson } from '../../system/json.js';
import { arePlain, plainFrames, totalBytesOf, type Frames } from '../frames/frames.js';
import { decodeExtents, encodeExtents, EXTENT_BYTES, type Extent } from '../map/extents.js';
import type { Segment } from '../write/segment.js';

/** Only `swept` records and those of frames that are not plain have version 2, so the first release reads all others. */
const VERSION = 2;

const ofSegment = { segment: natural, compression: compression.optional() };

const head = z.discriminatedUnion('type', [
  /** Extents of an unsealed segment, starting at index `from`. Its data is their frames, after the sizes if it has those. */
  z.object({ type: z.literal('fill'), ...ofSegment, from: natural, hasSizes: z.boolean().optional() }),
  /** All the extents of a segment, and the stripe that has their data. */
  z.object({ type: z.literal('seal'), ...ofSegment, blob: blob.optional(), frameBytes: natural.optional() }),
  /** A checkpoint; with none, the volume is empty. */
  z.object({ type: z.literal('root'), blob: blob.optional() }),
  /** Its data says what was freed without a checkpoint (metadata/sweep.ts). */
  z.object({ type: z.literal('swept') }),
]);

export type JournalRecord = z.infer<typeof head> & { readonly extents: Extent[]; readonly data: Buffer };

function versionOf(fields: z.infer<typeof head>): number {
  if (fields.type === 'fill') return fields.hasSizes ? 2 : 1;
  return fields.type === 'swept' || (fields.type === 'seal' && fields.frameBytes !== undefined) ? 2 : 1;
}

function encode(
  fields: z.infer<typeof head>,
  extents: readonly Extent[] = [],
  data: readonly Buffer[] = [],
  sizes?: Uint8Array,
) {
  const json = Buffer.from(JSON.stringify(fields));
  const lengths = Buffer.allocUnsafe(8);
  lengths.writeUInt16LE(versionOf(fields), 0);
  lengths.writeUInt16LE(json.length, 2);
  lengths.writeUInt32LE(extents.length, 4);
  const start = Buffer.concat([lengths, json, encodeExtents(extents), ...(sizes ? [sizes] : [])]);
  return [start, ...data];
}

export const rootRecord = (root?: Blob): Buffer[] => encode({ type: 'root', blob: root });

export const sweptRecord = (swept: Buffer): Buffer[] => encode({ type: 'swept' }, [], [swept]);

export const sealRecord = ({ number, extents, packing }: Segment, stored?: Blob): Buffer[] =>
  encode(
    { type: 'seal', segment: number, blob: stored, compression: packing.compression, frameBytes: packing.frameBytes },
    extents,
  );

export function fillRecord(segment: Segment, from: number, to: number): Buffer[] {
  const extents = segment.extents.slice(from, to);
  // Consecutive extents have consecutive frames.
  const address = extents.find((extent) => extent.address > 0)?.address ?? 0;
  const { pieces, sizes } = segment.framesOf({ address, pageCount: dataPagesOf(extents) });
  const hasSizes = !arePlain(sizes) || undefined;
  const fields = { segment: segment.number, from, compression: segment.packing.compression, hasSizes };
  return encode({ type: 'fill', ...fields }, extents, pieces, hasSizes && sizes);
}

export function framesIn({ extents, data, hasSizes }: JournalRecord & { type: 'fill' }): Frames {
  const pages = dataPagesOf(extents);
  return hasSizes ? { sizes: data.subarray(0, pages), bytes: data.subarray(pages) } : plainFrames(data);
}

export const dataPagesOf = (extents: readonly Extent[]): number => sum(extents.map(dataBytesOf)) / PAGE_BYTES;

export const dataBytesOf = ({ address, pageCount }: Extent): number => (address > 0 ? pageCount * PAGE_BYTES : 0);

const malformed = () => new Fault('Damaged', 'a record of the journal is malformed');

/** The caller has verified the entry's checksum. */
export function decodeRecord(entry: Buffer): JournalRecord {
  const payload = entry.subarray(ENTRY_HEAD_BYTES);
  if (payload.length < 8) throw malformed();
  const version = payload.readUInt16LE(0);
  if (version > VERSION)
    throw new Fault(
      'NewerFormat',
      `the journal has records of format ${version}, and this release reads up to ${VERSION}`,
    );
  const extentsOffsetBytes = 8 + payload.readUInt16LE(2);
  const dataOffsetBytes = extentsOffsetBytes + payload.readUInt32LE(4) * EXTENT_BYTES;
  const fields = head.safeParse(parseJson(payload.subarray(8, extentsOffsetBytes))).data;
  if (!fields || dataOffsetBytes > payload.length) throw malformed();
  const [extents, data] = [
    decodeExtents(payload.subarray(extentsOffsetBytes, dataOffsetBytes)),
    payload.subarray(dataOffsetBytes),
  ];
  const pages = fields.type === 'fill' ? dataPagesOf(extents) : 0;
  const hasSizes = fields.type === 'fill' && fields.hasSizes;
  const dataBytes = hasSizes ? pages + totalBytesOf(data.subarray(0, pages)) : pages * PAGE_BYTES;
  if (data.length !== dataBytes && fields.type !== 'swept') throw malformed();
  return { ...fields, extents, data };
}

export const rootOf = ({ entries }: { readonly entries: readonly Buffer[] }): Blob | undefined =>
  entries.map(decodeRecord).findLast((record) => record.type === 'root')?.blob;
