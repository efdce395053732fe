// The parsers of what is on the disks. Damage never changes what is read, and nonsense under a right checksum is a Fault.
import { deflateSync, inflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import * as z from 'zod';
import { crc32c, pageChecksums } from '../../src/codec/checksum.js';
import { encodeEntry } from '../../src/protocol/journal-methods.js';
import { RecordFormat } from '../../src/protocol/record-format.js';
import { bytesIn } from '../../src/protocol/stripe.js';
import { decodeHeader, encodeHeader } from '../../src/repair-agent/blocks/block-format.js';
import { JournalFile } from '../../src/repair-agent/journal/journal-file.js';
import { range } from '../../src/system/collections.js';
import { faultOf, isFault } from '../../src/system/fault.js';
import { plainFrames, totalBytesOf } from '../../src/volume/frames/frames.js';
import { decodeRecord, fillRecord, framesIn, rootRecord, sealRecord } from '../../src/volume/journal/records.js';
import { encodeManifest, readManifest } from '../../src/volume/map/manifest.js';
import { SegmentMemory } from '../../src/volume/write/segment-memory.js';
import { Segment } from '../../src/volume/write/segment.js';
import { seeded } from '../support/seeded.js';
import { Process, Simulation } from '../support/simulation.js';
import { FACTOR, spoiltBytes, spoiltValue, TIMEOUT_MS } from './mutation.js';

const ID = 'ab'.repeat(12);
const blob = { owner: ID, run: ID, seq: 3, bytes: 9000, blockBytes: 4096 };

/** `attempt` parses one case. Any error but a Fault fails the test, and so does a run that never saw both outcomes. */
function fuzz(name, cases, attempt) {
  const run = async () => {
    const [random, outcomes] = [seeded(name), new Set()];
    for (let left = cases * FACTOR; left > 0; left--)
      outcomes.add(isFault(await attempt(random).catch(faultOf)) ? 'refused' : 'read');
    expect([...outcomes].sort()).toEqual(['read', 'refused']);
  };
  test(name, run, TIMEOUT_MS);
}

const label = { pool: ID, family: 'unilrc', n: 12, stripe: { owner: ID, run: ID, seq: 1 }, slot: 2 };
// So many pages take a second page of header, which the header's own checksum does not cover.
const checksums = pageChecksums(seeded(1).bytes(1100 * 4096));
const header = encodeHeader(label, Array(12).fill(crc32c(bytesIn(checksums))), checksums);
const fields = JSON.stringify(decodeHeader(label, header));

fuzz("a block's damaged header is refused, or says what it said", 3000, async (random) => {
  expect(JSON.stringify(decodeHeader(label, spoiltBytes(random, header, 140)))).toBe(fields);
});

fuzz("a block's header that is wrong under its checksum still has a checksum for each page", 3000, async (random) => {
  const spoilt = spoiltBytes(random, header, 140);
  if (spoilt.length >= 80) spoilt.writeUInt32LE(crc32c(spoilt.fill(0, 76, 80).subarray(0, 4096)), 76);
  const { blockBytes, checksums: table } = decodeHeader(label, spoilt);
  expect(table.length * 1024).toBe(blockBytes);
});

fuzz(
  "a journal's damaged copy is refused, or has every marked entry and nothing else but later ones",
  1000,
  (random) => {
    const simulation = new Simulation(0);
    const { files } = new Process(simulation, 'a').system;
    return simulation.run(async () => {
      const entries = range(5).map((index) => encodeEntry(7 + index, [random.bytes(random.below(900))]));
      const copy = await JournalFile.create(files, '/copy', 'cd'.repeat(42), ID, 7);
      await copy.add(entries.slice(0, 3));
      await copy.markSynced();
      await copy.add(entries.slice(3));
      const spoilt = spoiltBytes(random, await files.read('/copy'), 90);
      await (await files.open('/copy', 'create')).write([spoilt], 0);
      const opened = await JournalFile.open(files, '/copy', 'cd'.repeat(42));
      expect([opened.run, opened.first, opened.next >= 10]).toEqual([ID, 7, true]);
      expect((await opened.read(0, Infinity)).equals(Buffer.concat(entries.slice(0, opened.next - 7)))).toBe(true);
    });
  },
);

const segment = new Segment(4, new SegmentMemory({ n: 12, k: 6 }, 8192));
segment.add(9, 1, plainFrames(Buffer.alloc(4096, 1)));
segment.add(20, 5);
segment.add(30, 2, { bytes: Buffer.alloc(48, 1), sizes: Uint8Array.of(1, 2) });
const records = [rootRecord(blob), sealRecord(segment, blob), fillRecord(segment, 0, 2), fillRecord(segment, 1, 3)];

fuzz("a journal's record that is wrong under its checksum has the data that it names", 10_000, async (random) => {
  const payload = spoiltBytes(random, Buffer.concat(random.pick(records)), 80);
  const record = decodeRecord(encodeEntry(0, [payload]));
  const { type, extents, data } = record;
  const pages = extents.reduce((total, { address, pageCount }) => total + (address > 0 ? pageCount : 0), 0);
  const { sizes, bytes } = type === 'fill' ? framesIn(record) : { sizes: [], bytes: data };
  expect([sizes.length, bytes.length]).toEqual(type === 'fill' ? [pages, totalBytesOf(sizes)] : [0, 0]);
});

const manifest = await encodeManifest({
  volume: { id: ID, name: 'v', size: 1 << 20 },
  nextSegment: 3,
  tables: [{ parts: [{ blob, extents: 2, start: 0, end: 9 }], extents: 2, pages: 4 }],
  segments: new Map([1, 2].map((number) => [number, { blob, pages: 2, live: 2 }])),
  snapshots: [{ id: ID, name: 's', size: 4096, checkpoint: blob }],
});
const read = (bytes) => readManifest({ read: async () => bytes }, blob);

fuzz('a damaged checkpoint is refused, or says what it said', 2000, async (random) => {
  const spoilt = random.pick([
    () => spoiltBytes(random, manifest, 8),
    () => deflateSync(spoiltBytes(random, inflateSync(manifest), 30)),
  ])();
  expect(await read(spoilt)).toEqual(await read(manifest));
});

fuzz('a checkpoint that is wrong under its checksum still names whole segments', 3000, async (random) => {
  const format = new RecordFormat('checkpoint', 1, z.unknown());
  const value = spoiltValue(random, format.decode(inflateSync(manifest), ''));
  for (const { blob: own, pages, live } of (await read(deflateSync(format.encode(value)))).segments.values())
    expect(
      [own.seq, own.bytes, own.blockBytes, pages].every((n) => Number.isSafeInteger(n) && n >= 0) && live,
    ).toBeTypeOf('number');
});
