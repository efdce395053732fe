// The container store on a real filesystem: space, syncs, and what each kind of damage costs.
import { cpSync, readdirSync, readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { crc32c } from '../../../src/codec/checksum.js';
import { ContainerStore } from '../../../src/repair-agent/containers/container-store.js';
import { DamagedIndex } from '../../../src/repair-agent/containers/index-file.js';
import { LIMITS } from '../../../src/repair-agent/containers/limits.js';
import { range, sum } from '../../../src/system/collections.js';
import { Fault, faultOf, isFault } from '../../../src/system/fault.js';
import { realSystem } from '../../../src/system/system.js';
import { hexOf, keysUnder } from '../../../src/system/tree/paged-tree.js';
import { expectSameBytes, scratch } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const PAGE = 4096;
/** A block here is a page of header and three of data. */
const ENTRY = 4 * PAGE;
const LABEL = Buffer.from('label');
const keyOf = (index) => hexOf(index, 4);
const dataOf = (index) => seeded(index).bytes(3 * PAGE);

/** Real files, with `onCall` told of each call on an open file. It may throw in the call's place. */
function watched(onCall) {
  const system = realSystem();
  const open = async (path, mode) => {
    const file = await system.files.open(path, mode);
    const names = ['read', 'write', 'sync', 'truncate', 'punchHole', 'close'];
    const call =
      (name) =>
      async (...args) => (await onCall(name, path, ...args), file[name](...args));
    return Object.fromEntries(names.map((name) => [name, call(name)]));
  };
  return { ...system, files: { ...system.files, open } };
}

async function open(path, { system = realSystem(), limits, ...options } = {}) {
  const store = await ContainerStore.open(system, path, { ...options, limits: { ...LIMITS, ...limits } });
  onTestFinished(() => store.close());
  return store;
}

const write = (store, index) => store.write(keyOf(index), LABEL, dataOf(index));

/** A closed store, each of whose blocks was a batch. */
async function written(count, options) {
  const path = scratch();
  const store = await open(path, options);
  for (const index of range(count)) await write(store, index);
  await store.close();
  return path;
}

const containersIn = (path) =>
  readdirSync(path)
    .filter((name) => name.length === 24)
    .map((name) => join(path, name));
const usedBytes = (paths) => sum(paths.map((path) => statSync(path).blocks * 512));

function change(file, edit) {
  const bytes = readFileSync(file);
  edit(bytes);
  writeFileSync(file, bytes);
}

/** The blocks that cannot be read. Any other must have the right bytes. */
async function lostOf(store, indexes) {
  const lost = [];
  for (const index of indexes) {
    const found = await store.readWhole(keyOf(index)).catch(faultOf);
    if (isFault(found, 'NotFound', 'Damaged')) lost.push(index);
    else expectSameBytes(found.data, dataOf(index));
  }
  return lost;
}

describe.skipIf(process.platform !== 'linux')('on a filesystem with holes', () => {
  test('blocks are read in part, described, listed in order and replaced', async () => {
    const store = await open(await written(5));
    expectSameBytes(await store.read(keyOf(2), { offset: PAGE, length: PAGE }), dataOf(2).subarray(PAGE, 2 * PAGE));
    await expect(store.read(keyOf(2), { offset: PAGE, length: 3 * PAGE })).rejects.toThrow('has only 12288 bytes');
    await expect(store.describe(keyOf(5))).rejects.toMatchObject({ code: 'NotFound' });
    await Promise.all([store.write(keyOf(2), Buffer.from('new'), Buffer.alloc(PAGE)), store.remove(keyOf(3))]);
    expect(await store.describe(keyOf(2))).toEqual({ label: Buffer.from('new'), dataBytes: PAGE });
    expect(await store.list(keysUnder('', keyOf(1)), 3)).toEqual([1, 2, 4].map(keyOf));
    await store.close();
    await expect(write(store, 6)).rejects.toMatchObject({ code: 'Stopped' });
  });

  test('writes that arrive together share a sync, and those of one key keep their order', async () => {
    let syncs = 0;
    const store = await open(scratch(), { system: watched((name) => (syncs += Number(name === 'sync'))) });
    await Promise.all(range(100).map((index) => write(store, index)));
    expect(syncs).toBe(1);
    await Promise.all([store.remove(keyOf(0)), write(store, 0), write(store, 1), store.remove(keyOf(1))]);
    expect(await lostOf(store, range(100))).toEqual([1]);
  });

  test('a removal frees its space at once, and thin containers are merged until few files are left', async () => {
    const limits = { containerBytes: 20 * ENTRY, thinBytes: 5 * ENTRY };
    const path = await written(200, { limits });
    const store = await open(path, { limits });
    const kept = range(20).map((index) => 10 * index);
    await Promise.all(range(200).map((index) => kept.includes(index) || store.remove(keyOf(index))));
    expect(containersIn(path).length).toBeGreaterThanOrEqual(10);
    expect(usedBytes(containersIn(path))).toBeLessThan(25 * ENTRY);
    while (await store.tidy());
    expect(containersIn(path).length).toBeLessThanOrEqual(2);
    expect(await lostOf(store, kept)).toEqual([]);
  });

  test('blocks that come and go leave nothing that grows with their number', async () => {
    const path = scratch();
    const store = await open(path, { limits: { commitChanges: 100 } });
    const used = [];
    for (const round of range(20)) {
      const keys = range(100).map((index) => keyOf(100 * round + index));
      await Promise.all(keys.map((key) => store.write(key, LABEL, Buffer.alloc(PAGE))));
      await Promise.all(keys.map((key) => store.remove(key)));
      await store.sync();
      used.push(usedBytes(readdirSync(path).map((name) => join(path, name))));
    }
    expect(used.at(-1)).toBeLessThanOrEqual(used[1] + 2 * PAGE);
  });

  test('a start reads the entries since the last commit, and an idle store touches no file', async () => {
    const [path, copy, limits] = [scratch(), scratch(), { commitChanges: 50 }];
    const store = await open(path, { limits });
    for (const index of range(210)) await write(store, index);
    cpSync(path, copy, { recursive: true });
    const calls = [];
    const system = watched((name, file, _, position) => calls.push({ name, file, position }));
    const restarted = await open(copy, { system, limits });
    const reads = calls.filter(({ file }) => containersIn(copy).includes(file));
    expect(Math.min(...reads.map(({ position }) => position))).toBe(199 * ENTRY);
    expect(calls.filter(({ name }) => name !== 'read')).toEqual([]);
    expect(await lostOf(restarted, range(210))).toEqual([]);
    while (await restarted.tidy());
    calls.length = 0;
    expect([await restarted.tidy(), calls]).toEqual([undefined, []]);
  });

  test.each([
    ['its root is gone', (path) => rmSync(join(path, 'root'))],
    ['its root is damaged', (path) => change(join(path, 'root'), (bytes) => (bytes[40] ^= 1))],
    ['its nodes are gone', (path) => rmSync(join(path, 'index'))],
    ['its nodes are overwritten', (path) => change(join(path, 'index'), (bytes) => bytes.fill(7))],
  ])('the index is rebuilt from the containers when %s', async (_, spoil) => {
    const limits = { containerBytes: 8 * ENTRY, thinBytes: ENTRY, commitChanges: 4 };
    const path = await written(40, { limits });
    const store = await open(path, { limits });
    for (const index of [3, 17, 39]) await store.remove(keyOf(index));
    await store.close();
    spoil(path);
    expect(await lostOf(await open(path, { limits }), range(40))).toEqual([3, 17, 39]);
  });

  test('a crash after a rebuild does not bring the old index back', async () => {
    const [path, copy] = [await written(1), scratch()];
    const store = await open(path);
    await store.remove(keyOf(0));
    await store.close();
    // With no container left, the next is numbered from 1 again, which the old index takes for covered.
    await (await open(path)).close();
    await write(await open(path, { rebuildsIndex: true }), 1);
    cpSync(path, copy, { recursive: true });
    expect(await lostOf(await open(copy), [0, 1])).toEqual([0]);
  });

  test.each(['fails', 'is cut off by a crash'])(
    'when the sync of a new root %s, the next commit spares each root that a power cut could leave',
    async (fate) => {
      const path = await written(1);
      const system = realSystem();
      /** Those that a power cut could leave. */
      const roots = [readFileSync(join(path, 'root'))];
      let [isUnsynced, hasRenamed] = [false, false];
      const files = {
        ...system.files,
        async syncDirectory() {
          if (isUnsynced) roots.shift();
          isUnsynced = false;
        },
        // Making a container would sync the directory by the way.
        open: async (file, mode) =>
          hasRenamed && mode === 'create'
            ? Promise.reject(new Fault('NoSpace', 'ENOSPC'))
            : system.files.open(file, mode),
        // The first root is renamed and never synced. The power goes just before the second is written.
        async replace(file, content) {
          if (hasRenamed) throw new Fault('Failed', 'the power is gone');
          writeFileSync(file, Buffer.concat(content));
          roots.push(Buffer.concat(content));
          [isUnsynced, hasRenamed] = [true, true];
          throw new Fault('Failed', 'EIO');
        },
      };
      let store = await open(path, { system: { ...system, files }, limits: { commitChanges: 3 } });
      await Promise.all([1, 2].map((index) => write(store, index)));
      await store.sync();
      if (fate !== 'fails') store = await open(path, { system: { ...system, files }, limits: { commitChanges: 3 } });
      await store.remove(keyOf(2)).catch(faultOf);
      await store.sync();
      const warnings = [];
      for (const root of roots) {
        const copy = scratch();
        cpSync(path, copy, { recursive: true });
        writeFileSync(join(copy, 'root'), root);
        const log = { warn: (_, message) => warnings.push(message) };
        expect(await lostOf(await open(copy, { system: { ...system, log } }), range(2))).toEqual([]);
      }
      expect([hasRenamed, warnings]).toEqual([true, []]);
    },
  );

  test('damage to the index that is met later is no loss of a block', async () => {
    const path = await written(400);
    change(join(path, 'index'), (bytes) => (bytes[100] ^= 1));
    const store = await open(path);
    await expect(store.readWhole(keyOf(0))).rejects.toBeInstanceOf(DamagedIndex);
    await store.close();
    expect(await lostOf(await open(path, { rebuildsIndex: true }), range(400))).toEqual([]);
  });

  test.each([false, true])(
    'a flipped bit costs the block that it is in (rebuilding the index: %s)',
    async (rebuildsIndex) => {
      const path = await written(3);
      const [file] = containersIn(path);
      const good = readFileSync(file);
      for (const offset of [...range(70), PAGE - 1, PAGE, ENTRY - 1]) {
        const copy = scratch();
        cpSync(path, copy, { recursive: true });
        writeFileSync(
          containersIn(copy)[0],
          Buffer.from(good).fill(good[ENTRY + offset] ^ 1, ENTRY + offset, ENTRY + offset + 1),
        );
        const store = await open(copy, { rebuildsIndex });
        expect(await lostOf(store, range(3)), `byte ${offset}`).toEqual([1]);
        await store.close();
      }
    },
  );

  test.each([
    ['starts with zeros', (file) => change(file, (bytes) => bytes.fill(0, 0, ENTRY + 100)), [0, 1]],
    ['is cut short', (file) => truncateSync(file, 5 * ENTRY - 1), [4, 5]],
    ['has a misdirected write', (file) => change(file, (bytes) => bytes.copy(bytes, 2 * ENTRY, 0, ENTRY)), [2]],
  ])('a container that %s keeps its other blocks, with the index and without', async (_, spoil, lost) => {
    const path = await written(6);
    spoil(containersIn(path)[0]);
    for (const rebuildsIndex of [false, true]) {
      const store = await open(path, { rebuildsIndex });
      expect(await lostOf(store, range(6))).toEqual(lost);
      await store.close();
    }
  });

  test('a damaged block keeps its sound pages, and its container, until it is replaced', async () => {
    const path = await written(3);
    const [file] = containersIn(path);
    change(file, (bytes) => (bytes[2 * ENTRY - 1] ^= 1));
    const store = await open(path);
    while (await store.tidy());
    expectSameBytes(await store.read(keyOf(1), { offset: 0, length: PAGE }), dataOf(1).subarray(0, PAGE));
    await expect(store.read(keyOf(1), { offset: 2 * PAGE, length: PAGE })).rejects.toMatchObject({ code: 'Damaged' });
    await write(store, 1);
    while (await store.tidy());
    expect(containersIn(path)).not.toContain(file);
    expect(await lostOf(store, range(3))).toEqual([]);
  });

  test('the blocks of a missing container are not listed, and return with it', async () => {
    const limits = { containerBytes: 4 * ENTRY, thinBytes: 2 * ENTRY };
    const path = await written(12, { limits });
    const [file, away] = [containersIn(path)[0], join(scratch(), 'away')];
    renameSync(file, away);
    const store = await open(path, { limits });
    expect(await store.list(keysUnder(''), 2)).toEqual([4, 5].map(keyOf));
    while (await store.tidy());
    await store.close();
    renameSync(away, file);
    expect(await lostOf(await open(path, { limits }), range(12))).toEqual([]);
  });

  test("data that is another store's container is not taken for entries", async () => {
    const foreign = readFileSync(containersIn(await written(2))[0]);
    const path = scratch();
    const store = await open(path);
    // Its second entry lands on the very page that its header names.
    await store.write('ff', LABEL, foreign.subarray(PAGE));
    await store.close();
    change(containersIn(path)[0], (bytes) => bytes.fill(0, 0, PAGE));
    expect(await (await open(path, { rebuildsIndex: true })).list(keysUnder(''), 10)).toEqual([]);
  });

  test('a page that cannot be read keeps the store shut, until its block is given up', async () => {
    const path = await written(4);
    const system = watched((name, file, into, position) => {
      if (name === 'read' && containersIn(path).includes(file) && position <= ENTRY && position + into.length > ENTRY)
        throw new Fault('Failed', 'EIO: i/o error, read');
    });
    await expect(open(path, { system, rebuildsIndex: true })).rejects.toThrow('EIO');
    expect(await lostOf(await open(path, { system, skipsUnreadable: true }), range(4))).toEqual([1]);
  });

  test('a disk that went read-only in a crash serves all that it had acknowledged', async () => {
    const [path, copy] = [scratch(), scratch()];
    const store = await open(path);
    for (const index of range(4)) await write(store, index);
    cpSync(path, copy, { recursive: true });
    const system = watched((name) => {
      if (name !== 'read' && name !== 'close') throw new Fault('Failed', 'EROFS: read-only file system');
    });
    const readOnly = await open(copy, { system });
    await expect(write(readOnly, 4)).rejects.toThrow('EROFS');
    expect(await lostOf(readOnly, range(4))).toEqual([]);
  });

  test('a copy that was only in the page cache is stored before its original is given up', async () => {
    const [path, copy] = [await written(1), scratch()];
    const [original] = containersIn(path);
    const bytes = readFileSync(original);
    await write(await open(path), 0);
    writeFileSync(original, bytes);
    cpSync(path, copy, { recursive: true });
    const store = await open(copy);
    // The cache forgets pages whose sync had failed.
    change(containersIn(copy)[1], (all) => all.fill(0));
    await store.sync();
    expect(await lostOf(store, [0])).toEqual([]);
  });

  test('a root that cannot be read is no bar to a rebuild', async () => {
    const path = await written(2);
    const system = realSystem();
    const files = { ...system.files, read: () => Promise.reject(new Fault('Failed', 'EIO')) };
    await expect(open(path, { system: { ...system, files } })).rejects.toThrow('EIO');
    expect(await lostOf(await open(path, { system: { ...system, files }, rebuildsIndex: true }), range(2))).toEqual([]);
  });

  test.each(['replace', 'write'])('while each %s fails, neither files nor the index pile up', async (failing) => {
    const path = await written(2);
    const refuse = () => Promise.reject(new Fault('NoSpace', 'ENOSPC'));
    const system = watched((name) => name === failing && refuse());
    const files = { ...system.files, replace: refuse };
    const store = await open(path, { system: { ...system, files }, limits: { commitChanges: 10 } });
    for (const index of range(50)) await write(store, index).catch(faultOf);
    expect(containersIn(path).length).toBeLessThanOrEqual(2);
    expect(statSync(join(path, 'index')).size).toBeLessThanOrEqual(2 * PAGE);
  });

  test('a disk that takes no write until it has room can be emptied', async () => {
    const path = await written(4);
    const fullBytes = usedBytes(containersIn(path));
    const system = watched((name) => {
      if (name === 'write' && usedBytes(containersIn(path)) >= fullBytes) throw new Fault('NoSpace', 'ENOSPC');
    });
    const store = await open(path, { system });
    await expect(write(store, 4)).rejects.toMatchObject({ code: 'NoSpace' });
    await store.remove(keyOf(0));
    await write(store, 4);
    expect(await lostOf(store, range(5))).toEqual([0]);
  });

  test('a read goes on to the new place of a block that is moved under it', async () => {
    const path = await written(1);
    const [first] = containersIn(path);
    let isReading = false;
    let moved;
    const system = watched(
      (name, file) => isReading && name === 'read' && file === first && (moved ??= write(store, 0)),
    );
    const store = await open(path, { system });
    isReading = true;
    expectSameBytes(await store.read(keyOf(0), { offset: 0, length: 3 * PAGE }), dataOf(0));
  });

  test('a newer format is refused by name, and left as it is', async () => {
    const path = await written(2);
    rmSync(join(path, 'root'));
    const [file] = containersIn(path);
    change(file, (bytes) => {
      bytes.writeUInt32LE(3, 8);
      bytes.writeUInt32LE(crc32c(Buffer.concat([bytes.subarray(0, 12), bytes.subarray(16, PAGE)])), 12);
    });
    const before = readFileSync(file);
    await expect(open(path)).rejects.toThrow('has format 3, and this release reads up to 2');
    expectSameBytes(readFileSync(file), before);
  });
});

test('a long read passes by the page cache, and finds damage and a short file as any other does', async () => {
  const [path, data, system, outcomes] = [scratch(), seeded('long').bytes(256 * PAGE), realSystem(), []];
  const openFile = async (...args) => {
    const file = await system.files.open(...args);
    const readPastCache = file.readPastCache.bind(file);
    file.readPastCache = (...own) => readPastCache(...own).then((isRead) => (outcomes.push(isRead), isRead));
    return file;
  };
  const store = await open(path, { system: { ...system, files: { ...system.files, open: openFile } } });
  await store.write(keyOf(0), LABEL, data);
  const [file] = containersIn(path);
  const read = () => store.read(keyOf(0), { offset: PAGE, length: 255 * PAGE });
  expectSameBytes(await read(), data.subarray(PAGE));
  expect(outcomes).toEqual([process.platform === 'linux']);
  change(file, (bytes) => (bytes[100 * PAGE] ^= 1));
  await expect(read()).rejects.toThrow('fails its checksum');
  truncateSync(file, 200 * PAGE);
  await expect(read()).rejects.toThrow('cut short');
});
