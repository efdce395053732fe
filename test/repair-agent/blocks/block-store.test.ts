// The block store on a real disk: atomic writes, and reads that detect damage.
import { readdirSync, readFileSync, renameSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createCode, crc32c, pageChecksums } from '../../../src/codec/index.js';
import { digestOf } from '../../../src/protocol/stripe.js';
import { BlockStore } from '../../../src/repair-agent/blocks/block-store.js';
import { DataDisk } from '../../../src/repair-agent/disk/data-disk.js';
import { range } from '../../../src/system/collections.js';
import { realSystem } from '../../../src/system/system.js';
import { idOf, POOL_ID } from '../../support/pools.js';
import { blockPaths, expectSameBytes, scratch } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const code = createCode({ zones: 3 });
const block = { stripe: { owner: idOf('owner'), run: idOf('run'), seq: 5 }, slot: 2 };
const data = seeded(1).bytes(3 * 4096);
const digests = range(12).map(() => digestOf(pageChecksums(data)));
const [DATA, UPKEEP] = [{ purpose: 'data' }, { purpose: 'upkeep' }];
const whole = { offset: 0, length: data.length };

async function open(path, system = realSystem()) {
  const store = new BlockStore(system, await DataDisk.open(system, path), POOL_ID, code, () => undefined);
  onTestFinished(() => store.close());
  return store;
}

async function written() {
  const path = scratch();
  await (await open(path)).write(block, digests, data, DATA);
  return { path, file: blockPaths(path)[0] };
}

test('a flipped bit anywhere in the file is an error, never wrong bytes', async () => {
  const { path, file } = await written();
  const good = readFileSync(file);
  expectSameBytes(await (await open(path)).read(block, whole), data);
  for (const offset of [...range(150), 4095, 4096, 9000, good.length - 1]) {
    const bad = Buffer.from(good);
    bad[offset] ^= 1;
    writeFileSync(file, bad);
    await expect((await open(path)).read(block, whole), `offset ${offset}`).rejects.toMatchObject({ code: 'Damaged' });
  }
});

test('a block that is cut short, or under the name of another, is damaged', async () => {
  const { path, file } = await written();
  truncateSync(file, 8192);
  await expect((await open(path)).read(block, whole)).rejects.toMatchObject({ code: 'Damaged' });
  renameSync(file, file.replace(/2$/, '3'));
  await expect((await open(path)).describe({ ...block, slot: 3 })).rejects.toThrow(/names another block/);
});

test('a newer format is named as such, and not taken for damage', async () => {
  const { path, file } = await written();
  const content = readFileSync(file);
  content.writeUInt32LE(2, 8);
  content.writeUInt32LE(crc32c(content.fill(0, 76, 80).subarray(0, 4096)), 76);
  writeFileSync(file, content);
  await expect((await open(path)).read(block, whole)).rejects.toMatchObject({ code: 'NewerFormat' });
});

test("a block that does not match its stripe's checksums is not stored", async () => {
  const path = scratch();
  await expect((await open(path)).write(block, digests, Buffer.alloc(data.length), DATA)).rejects.toMatchObject({
    code: 'Damaged',
  });
  expect(blockPaths(path)).toEqual([]);
});

test('a write syncs the file, renames it, then syncs the directory; a crash before that leaves nothing', async () => {
  const [path, real, steps] = [scratch(), realSystem(), []];
  const noted =
    (name, call) =>
    async (...args) => (steps.push(name), call(...args));
  const files = {
    ...real.files,
    replace: undefined,
    async open(...args) {
      const file = await real.files.open(...args);
      return Object.assign(file, { sync: noted('sync', file.sync.bind(file)) });
    },
    rename: noted('rename', real.files.rename),
    syncDirectory: noted('syncDirectory', real.files.syncDirectory),
  };
  const store = await open(path, { ...real, files });
  await store.write(block, digests, data, DATA);
  expect(steps.slice(-3)).toEqual(['sync', 'rename', 'syncDirectory']);

  await new Promise((crashed) => {
    files.rename = () => new Promise(crashed);
    void store.write({ ...block, slot: 3 }, digests, data, DATA);
  });
  expect(readdirSync(join(path, 'tmp'))).toHaveLength(1);
  expect((await open(path)).disk.id).toBe(store.disk.id);
  expect([readdirSync(join(path, 'tmp')).length, blockPaths(path).length]).toEqual([0, 1]);
});

test('the end of a disk is kept for repair', async () => {
  const real = realSystem();
  const store = await open(scratch(), {
    ...real,
    files: { ...real.files, space: async () => ({ capacityBytes: 1e9, freeBytes: 1e8 }) },
  });
  await expect(store.write(block, digests, data, DATA)).rejects.toMatchObject({ code: 'NoSpace' });
  await expect(store.write(block, digests, data, UPKEEP)).resolves.toBeUndefined();
});
