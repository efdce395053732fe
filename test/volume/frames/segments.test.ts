// Frames of any sizes, from a segment in memory to its stripe and back.
import { expect, test } from 'vitest';
import { blockBytesFor } from '../../../src/pool/stripes/write.js';
import { Lru, range } from '../../../src/system/collections.js';
import { frameBytesOf, totalBytesOf, withoutFirst } from '../../../src/volume/frames/frames.js';
import { STRIDE_PAGES } from '../../../src/volume/map/extents.js';
import { SegmentReader } from '../../../src/volume/read/segment-reader.js';
import { SegmentMemory } from '../../../src/volume/write/segment-memory.js';
import { Segment } from '../../../src/volume/write/segment.js';
import { seeded } from '../../support/seeded.js';

const CODE = { n: 12, k: 6 };

function filled(random, blockBytes, mostExtents) {
  const memory = new SegmentMemory(CODE, blockBytes);
  const take = memory.take.bind(memory);
  memory.take = (bytes) => take(bytes).fill('stale');
  const segment = new Segment(3, memory, { startsSmall: random.below(2) === 0 });
  const sizeOf = random.pick([
    () => 1 + random.below(242),
    () => random.pick([254, 254, 130]),
    () => 255,
    () => 254,
    () => 1,
  ]);
  const added = [];
  while (!segment.isFull && added.length < mostExtents) {
    const sizes = Uint8Array.from(range(random.pick([1, 1, 7, 256])), sizeOf);
    const frames = { sizes, bytes: random.bytes(totalBytesOf(sizes)) };
    const extent = segment.add(random.below(1e6), sizes.length, frames);
    const leftBytes = withoutFirst(frames, extent.pageCount).bytes.length;
    added.push({ extent, bytes: frames.bytes.subarray(0, frames.bytes.length - leftBytes) });
  }
  return { segment, added };
}

test.each([4096, 8192, 65_536, 1 << 20])(
  'with blocks of %i bytes, every frame is found again in one block',
  async (most) => {
    const random = seeded(most);
    for (let round = 0; round < 40; round++) {
      const { segment, added } = filled(random, most, random.pick([1, 3, Infinity]));
      const { memory, bytes } = segment.finish();
      const [stored, blockBytes] = [memory.subarray(0, bytes), blockBytesFor(bytes, CODE.k)];
      expect([blockBytes <= most, segment.pages < STRIDE_PAGES, stored.includes('stale')]).toEqual([true, true, false]);

      const read = async (_, offset, length = bytes - offset) => stored.subarray(offset, offset + length);
      const [reader, sealed] = [
        new SegmentReader({ read }, new Lru(1 << 20)),
        { ...segment.packing, blob: { bytes, blockBytes } },
      ];
      const layout = await reader.layoutOf(sealed);
      expect(await reader.extentsOf(sealed, layout, 3)).toEqual(added.map(({ extent }) => extent));
      const stretch = {
        startByte: 0,
        parts: range(CODE.k).map((block) => stored.subarray(block * blockBytes, (block + 1) * blockBytes)),
      };
      const isFound = ({ extent, bytes: own }) =>
        layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, stretch).bytes.equals(own) &&
        Buffer.concat(segment.framesOf(extent).pieces).equals(own);
      expect(added.every(isFound)).toBe(true);
      const crosses = (size, frame) =>
        frameBytesOf(size) <= blockBytes && (layout.startOf(frame) % blockBytes) + frameBytesOf(size) > blockBytes;
      expect(layout.sizes.some(crosses)).toBe(false);
    }
  },
);

test('sizes or a summary that do not add up are damage, and not a shorter segment', async () => {
  const segment = new Segment(3, new SegmentMemory(CODE, 8192));
  for (const page of [5, 9]) segment.add(page, 2, { sizes: Uint8Array.of(2, 3), bytes: Buffer.alloc(80, 1) });
  const { memory, bytes } = segment.finish();
  const sealed = { ...segment.packing, blob: { bytes, blockBytes: 4096 } };
  const extentsWithOneMoreAt = async (changed) => {
    const stored = Buffer.from(memory.subarray(0, bytes));
    stored[changed]++;
    const reader = new SegmentReader(
      { read: async (_, from, length = bytes) => stored.subarray(from, from + length) },
      new Lru(0),
    );
    return reader.extentsOf(sealed, await reader.layoutOf(sealed), 3);
  };
  expect(await extentsWithOneMoreAt(0)).toEqual(segment.extents);
  // The last size, the first extent's count, and the second's address and count.
  for (const offset of [bytes - 1, 160 + 12, 176 + 6, 176 + 12])
    await expect(extentsWithOneMoreAt(offset)).rejects.toMatchObject({ code: 'Damaged' });
});
