// The header of a container's entry, padded to whole pages. docs/format-2.md has the layout.
import { crc32c, crc32cOfAll, PAGE_BYTES, pageChecksums, pagesIn } from '../../codec/checksum.js';
import { bytesIn } from '../../protocol/stripe.js';
import { Fault } from '../../system/fault.js';

const MAGIC = Buffer.from('ULRCNTRY');
const VERSION = 2;
const OFFSET = {
  version: 8,
  firstPageChecksum: 12,
  container: 16,
  page: 28,
  restChecksum: 32,
  batchPage: 36,
  dataPages: 40,
  keyBytes: 44,
  labelBytes: 46,
  key: 48,
};

export const MAX_LABEL_BYTES = 0xffff;

/** A page of a container. A container's id is 8 hex digits of a count, and 16 of random bits. */
export interface Position {
  readonly container: string;
  readonly page: number;
}

/** Where an entry lies. */
export interface Place extends Position {
  readonly headerPages: number;
  readonly dataPages: number;
}

export const pagesOf = ({ headerPages, dataPages }: Place): number => headerPages + dataPages;

export const isSamePosition = (one: Position, other?: Position): boolean =>
  one.container === other?.container && one.page === other.page;

export interface Header {
  /** In hex. An entry with no key is a removal: it has no data, and its label lists the keys that are removed. */
  readonly key: string;
  /** The writer's own description of the data. */
  readonly label: Buffer;
  /** The CRC32C of each page of the data, four bytes each. */
  readonly checksums: Buffer;
}

export interface Entry extends Header {
  readonly data: Buffer;
}

export const checksumsOf = (data: Buffer): Buffer => (data.length > 0 ? bytesIn(pageChecksums(data)) : Buffer.alloc(0));

export function removalOf(keys: readonly string[]): Entry {
  const label = Buffer.concat(keys.flatMap((key) => [Buffer.of(key.length / 2), Buffer.from(key, 'hex')]));
  return { key: '', label, checksums: Buffer.alloc(0), data: Buffer.alloc(0) };
}

export function keysRemovedBy({ label }: Header): string[] {
  const keys: string[] = [];
  for (let offset = 0; offset < label.length; offset += 1 + label.readUInt8(offset))
    keys.push(label.toString('hex', offset + 1, offset + 1 + label.readUInt8(offset)));
  return keys;
}

/** `batchPage` is where the entry's batch starts. All before that was synced when the entry was written. */
export function encodeHeader({ key, label, checksums }: Header, position: Position, batchPage: number): Buffer {
  const body = Buffer.concat([Buffer.from(key, 'hex'), label, checksums]);
  const header = Buffer.alloc(pagesIn(OFFSET.key + body.length) * PAGE_BYTES);
  MAGIC.copy(header);
  header.writeUInt32LE(VERSION, OFFSET.version);
  header.write(position.container, OFFSET.container, 'hex');
  header.writeUInt32LE(position.page, OFFSET.page);
  header.writeUInt32LE(batchPage, OFFSET.batchPage);
  header.writeUInt32LE(checksums.length / 4, OFFSET.dataPages);
  header.writeUInt16LE(key.length / 2, OFFSET.keyBytes);
  header.writeUInt16LE(label.length, OFFSET.labelBytes);
  body.copy(header, OFFSET.key);
  header.writeUInt32LE(crc32c(header.subarray(PAGE_BYTES)), OFFSET.restChecksum);
  header.writeUInt32LE(firstPageChecksumOf(header), OFFSET.firstPageChecksum);
  return header;
}

const firstPageChecksumOf = (bytes: Buffer) =>
  crc32cOfAll([bytes.subarray(0, OFFSET.firstPageChecksum), bytes.subarray(OFFSET.container, PAGE_BYTES)]);

/**
 * The entry that begins with these bytes, if one does. A header names its own position, whose random bits no client
 * knows, so data that looks like a header is never taken for one.
 */
export function entryAt(position: Position, bytes: Buffer): (Place & { batchPage: number }) | undefined {
  if (bytes.length < PAGE_BYTES || MAGIC.compare(bytes, 0, MAGIC.length) !== 0) return undefined;
  if (bytes.readUInt32LE(OFFSET.firstPageChecksum) !== firstPageChecksumOf(bytes)) return undefined;
  const [container, page] = [bytes.toString('hex', OFFSET.container, OFFSET.page), bytes.readUInt32LE(OFFSET.page)];
  if (!isSamePosition(position, { container, page })) return undefined;
  const version = bytes.readUInt32LE(OFFSET.version);
  if (version > VERSION)
    throw new Fault(
      'NewerFormat',
      `container ${container} has format ${version}, and this release reads up to ${VERSION}`,
    );
  const { checksums, end } = fieldsIn(bytes);
  const batchPage = bytes.readUInt32LE(OFFSET.batchPage);
  return { container, page, headerPages: pagesIn(end), dataPages: (end - checksums) / 4, batchPage };
}

/** The key of the entry whose header begins with these bytes. */
export const keyIn = (bytes: Buffer): string => bytes.toString('hex', OFFSET.key, fieldsIn(bytes).label);

function fieldsIn(bytes: Buffer): { label: number; checksums: number; end: number } {
  const label = OFFSET.key + bytes.readUInt16LE(OFFSET.keyBytes);
  const checksums = label + bytes.readUInt16LE(OFFSET.labelBytes);
  return { label, checksums, end: checksums + 4 * bytes.readUInt32LE(OFFSET.dataPages) };
}

/** `bytes` are the header's pages. */
export const isSoundHeader = (place: Place, bytes: Buffer): boolean =>
  entryAt(place, bytes)?.dataPages === place.dataPages &&
  bytes.length === place.headerPages * PAGE_BYTES &&
  bytes.readUInt32LE(OFFSET.restChecksum) === crc32c(bytes.subarray(PAGE_BYTES));

/** The result does not share the memory of `bytes`. */
export function decodeHeader(place: Place, bytes: Buffer): Header {
  if (!isSoundHeader(place, bytes)) throw new Fault('Damaged', "the block's header fails its checksum");
  const { label, checksums, end } = fieldsIn(bytes);
  const own = Buffer.alloc(end - label, bytes.subarray(label, end));
  return {
    key: keyIn(bytes),
    label: own.subarray(0, checksums - label),
    checksums: own.subarray(checksums - label),
  };
}
