// Frames, made and read by the real addon on its real threads.
import { createDecipheriv, createHmac } from 'node:crypto';
import { expect, test } from 'vitest';
import { COMPRESSIONS } from '../../../src/crds/volume.js';
import { range } from '../../../src/system/collections.js';
import { realSystem } from '../../../src/system/system.js';
import { framesAddon } from '../../../src/volume/frames/addon.js';
import { frameBytesOf, plainFrames, totalBytesOf } from '../../../src/volume/frames/frames.js';
import { Packer } from '../../../src/volume/frames/packer.js';
import { mixedBytes, TELLTALE, textBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const KEY = seeded('key').bytes(32);
const SETTINGS = COMPRESSIONS.flatMap((compression) => [
  [compression, undefined],
  [compression, KEY],
]);

const packerFor = (compression, key) =>
  Object.assign(new Packer(realSystem(), compression, key && {}, () => true), { key });

async function unpacked(packer, page, frames) {
  const pages = Buffer.alloc(frames.sizes.length * 4096);
  await packer.unpack(page, frames, pages);
  return pages;
}

function eachFrame({ bytes, sizes }) {
  let offset = 0;
  return [...sizes].map((size) => bytes.subarray(offset, (offset += frameBytesOf(size))));
}

test.each(SETTINGS)(
  'pages come back from %s as they were, whatever the setting is by then',
  async (compression, key) => {
    const random = seeded(compression);
    for (const count of [1, 2, 3, 17, 256]) {
      const pages = Buffer.concat(range(count).map(() => mixedBytes(random, 4096)));
      const frames = await packerFor(compression, key).pack(2 ** 37, pages);
      expect([frames.sizes.length, frames.bytes.length]).toEqual([count, totalBytesOf(frames.sizes)]);
      expectSameBytes(await unpacked(packerFor('none', key), 2 ** 37, frames), pages);
    }
  },
);

test.each(SETTINGS)('frames of %s may be cut anywhere, and come in any order', async (compression, key) => {
  const [random, packer] = [seeded(compression), packerFor(compression, key)];
  const pages = Buffer.concat(range(40).map(() => mixedBytes(random, 4096)));
  const into = Buffer.alloc(pages.length);
  const unpacking = packer.unpacking(100, into);
  for (const first of random.sample(range(8), 8).map((each) => 5 * each)) {
    const { bytes, sizes } = await packer.pack(100 + first, pages.subarray(first * 4096, (first + 5) * 4096));
    const cuts = [0, 0, ...range(12).map(() => random.below(bytes.length))].sort((a, b) => a - b);
    unpacking.add(100 + first, { sizes, pieces: cuts.map((cut, index) => bytes.subarray(cut, cuts[index + 1])) });
  }
  await unpacking.run();
  expectSameBytes(into, pages);
});

test('text shrinks, by more under zstd, and on a thread', async () => {
  const pages = textBytes(seeded(1), 64 * 4096);
  const packing = ['lz4', 'zstd'].map((compression) => packerFor(compression).pack(0, pages));
  expect(packing.every((each) => each instanceof Promise)).toBe(true);
  const [lz4, zstd] = (await Promise.all(packing)).map(({ bytes }) => bytes.length / pages.length);
  expect(lz4).toBeLessThan(0.85);
  expect(zstd).toBeLessThan(0.5);
});

test('random pages are noticed at once, and are not even copied', () => {
  const pages = seeded(1).bytes(256 * 4096);
  expect(packerFor('zstd').pack(0, pages).bytes).toBe(pages);
});

test.each([
  ['every eighth byte has 16 values', (byte, index) => (index % 8 === 0 ? byte & 0xf0 : byte), true],
  ['every byte has 100 values', (byte) => byte % 100, false],
  ['the last fifth is zeros', (byte, index) => (index % 4096 > 3276 ? 0 : byte), false],
])('a sample tells whether pages are worth compressing when %s', (_, change, isRandom) => {
  const pages = Buffer.from(
    seeded(6)
      .bytes(64 * 4096)
      .map(change),
  );
  const verdicts = range(64).map((page) => framesAddon.allLookRandom(pages.subarray(page * 4096, (page + 1) * 4096)));
  expect(verdicts).toEqual(verdicts.map(() => isRandom));
});

test("an encrypted frame is what the format says, by Node's own AES-GCM", async () => {
  const pages = seeded(2).bytes(3 * 4096);
  const frames = eachFrame(await packerFor('none', KEY).pack(1000, pages));
  const plain = frames.map((frame, index) => {
    const key = createHmac('sha256', KEY).update(frame.subarray(0, 12)).digest();
    const cipher = createDecipheriv('aes-256-gcm', key, Buffer.concat([Buffer.alloc(8), frame.subarray(12, 16)]));
    const page = Buffer.alloc(8);
    page.writeUInt32LE(1000 + index);
    cipher.setAAD(page).setAuthTag(frame.subarray(-16));
    return Buffer.concat([cipher.update(frame.subarray(16, -16)), cipher.final()]);
  });
  expectSameBytes(Buffer.concat(plain), pages);
});

test('no nonce comes twice: not from threads at once, not from two runs, and not when a salt is used up', async () => {
  const pages = textBytes(seeded(3), 5 * 4096);
  const [one, other] = [packerFor('lz4', KEY), packerFor('lz4', KEY)];
  const pack = (packer) => Promise.all(range(20).map(() => packer.pack(0, pages)));
  const early = [...(await pack(one)), ...(await pack(other))];
  one.saltedFrames = 2 ** 24 - 12;
  const frames = [...early, ...(await pack(one))].flatMap(eachFrame);
  expect(new Set(frames.map((frame) => frame.toString('hex', 0, 16))).size).toBe(300);
  expect(new Set(frames.map((frame) => frame.toString('hex', 0, 12))).size).toBe(3);
  expect(frames.some((frame) => frame.includes(TELLTALE))).toBe(false);
});

test.each(COMPRESSIONS)(
  'under %s, a frame that was changed, moved or made with another key is refused',
  async (compression) => {
    const [packer, page] = [packerFor(compression, KEY), textBytes(seeded(4), 4096)];
    const frames = await packer.pack(7, page);
    const unencrypted = await packerFor('zstd').pack(7, page);
    const refusals = [unpacked(packer, 8, frames), unpacked(packerFor(compression, Buffer.alloc(32)), 7, frames)];
    for (const offset of [0, 15, 16, 100, frames.bytes.length - 1]) {
      const bytes = Buffer.from(frames.bytes);
      bytes[offset] ^= 1;
      refusals.push(unpacked(packer, 7, { ...frames, bytes }));
    }
    refusals.push(unpacked(packer, 7, plainFrames(page)), unpacked(packer, 7, unencrypted));
    expect((await Promise.allSettled(refusals)).map(({ reason }) => reason?.code)).toEqual(
      refusals.map(() => 'Damaged'),
    );
  },
);

test('without its key, an encrypted volume makes no frame and reads none', () => {
  const packer = new Packer(realSystem(), 'none', {}, () => true);
  const page = seeded(5).bytes(4096);
  expect(() => packer.pack(0, page)).toThrow(/opened without its key/);
  expect(() => packer.unpack(0, plainFrames(page), page)).toThrow(/opened without its key/);
});

test.each(['lz4', 'zstd'])('a spoilt frame of %s writes nothing outside its page', async (compression) => {
  const [random, packer] = [seeded(compression), packerFor(compression)];
  const sound = await packer.pack(0, textBytes(random, 4096));
  const memory = Buffer.alloc(3 * 4096, 9);
  let refused = 0;
  for (let round = 0; round < 5000; round++) {
    const sizes = Uint8Array.of(random.below(4) === 0 ? random.below(256) : sound.sizes[0]);
    const bytes = Buffer.concat([sound.bytes], totalBytesOf(sizes));
    for (let left = 1 + random.below(3); left > 0 && bytes.length > 0; left--)
      bytes[random.below(random.pick([Math.min(16, bytes.length), bytes.length]))] = random.below(256);
    try {
      packer.unpack(0, { bytes, sizes }, memory.subarray(4096, 8192));
    } catch (error) {
      expect(error.code).toBe('Damaged');
      refused++;
    }
  }
  expect(refused).toBeGreaterThan(1000);
  expectSameBytes(Buffer.concat([memory.subarray(0, 4096), memory.subarray(8192)]), Buffer.alloc(8192, 9));
});

test('the addon refuses arguments that do not fit each other', () => {
  const sound = [
    Buffer.alloc(4096),
    Buffer.alloc(4128),
    new Uint8Array(1),
    new Float64Array(1),
    KEY,
    false,
    0,
    1,
    Buffer.alloc(16),
  ];
  expect(framesAddon.pack(...sound)).toBeGreaterThan(0);
  const wrong = [
    [0, Buffer.alloc(4095)],
    [1, Buffer.alloc(4127)],
    [2, new Uint8Array(2)],
    [3, Float64Array.of(-1)],
    [3, new Float32Array(1)],
    [4, Buffer.alloc(31)],
    [3, Float64Array.of(1)],
    [6, 1],
    [6, NaN],
    [7, 3],
    [8, undefined],
  ];
  for (const [index, value] of wrong) expect(() => framesAddon.pack(...sound.with(index, value))).toThrow(RangeError);
  expect(() => framesAddon.unpack(...sound.with(1, [Buffer.alloc(9)]))).toThrow(/not as long as their sizes say/);
});
