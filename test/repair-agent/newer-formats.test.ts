// What a later release has written is refused by name, and left as it is.
import { expect, test } from 'vitest';
import * as z from 'zod';
import { requestScrub } from '../../src/admin/maintenance.js';
import { crc32c, crc32cOfAll } from '../../src/codec/checksum.js';
import { encodeEntry } from '../../src/protocol/journal-methods.js';
import { RecordFormat } from '../../src/protocol/record-format.js';
import { bytesAt, commit, simulate } from '../support/simulated-pool.js';

const contentOf = ({ data, length }) => data.subarray(0, length);

/** Makes it format 9, under a right checksum. */
function upgrade(file) {
  const { data } = file;
  const [magic, kind] = data.toString('latin1', 0, 40).split(' ');
  if (magic === 'unilrc') {
    const value = new RecordFormat(kind, 2, z.unknown()).decode(contentOf(file), '');
    const content = new RecordFormat(kind, 9, z.unknown()).encode(value);
    file.resize(0);
    file.write(content, 0);
  } else if (data.toString('latin1', 20, 26) === 'unilrc') {
    const record = new RecordFormat('list-changes', 9, z.unknown()).encode({});
    file.resize(0);
    file.write(encodeEntry(0, [Buffer.from([record.length, 0, 0, 0]), record]), 0);
  } else {
    data.writeUInt32LE(9, 8);
    if (magic.startsWith('ULRCJRNL')) data.writeUInt32LE(crc32c(data.subarray(0, 78)), 78);
    else if (magic.startsWith('ULRCNTRY'))
      data.writeUInt32LE(crc32cOfAll([data.subarray(0, 12), data.subarray(16, 4096)]), 12);
    else data.writeUInt32LE(crc32c(data.fill(0, 76, 80).subarray(0, 4096)), 76);
  }
  file.sync();
  return Buffer.from(contentOf(file));
}

test.each([
  ['id', /^\/disk\/[^/]+$/],
  ['placement', /\/placement$/],
  ['live list', /\/lists\//],
  ['log of lists', /\/list-log$/],
  ['catalog', /\/catalog$/],
  ['scrub record', /\/scrub$/],
  ['block', /\/blocks\//],
  ['index', /\/containers\/root$/],
  ['container', /\/containers\/\w{24}$/],
])("a disk's %s of a newer format is named and left alone, and the pool goes on", (what, pattern) =>
  simulate({ maxFormat: what === 'block' || what === 'live list' ? 1 : 2 }, async (pool) => {
    await pool.put('file', pool.random.bytes(10_000));
    await pool.sleep(1000);
    const blocks = pool.blocks();
    const engine = await pool.open('v');
    await commit(engine, 0, 7);
    await pool.sleep(40_000);
    const [{ node, path, file }] = pattern.test('/blocks/') ? blocks : pool.files(pattern);
    pool.cutPower(node);
    const newer = upgrade(file);
    await pool.boot(node);
    await commit(engine, 1, 8);
    await pool.put('other', pool.random.bytes(10_000));
    await requestScrub(pool.user, 'main');
    await pool.sleep(120_000);
    const found = pool.disk(node).find(path);
    // The other entries of a container may be moved.
    const own = (content) => (what === 'container' ? content.subarray(0, 8192) : content);
    expect(found && own(contentOf(found)).equals(own(newer))).toBe(true);
    expect(pool.logs.filter((line) => /has format 9, and this release reads up to/.test(line))).not.toEqual([]);
    expect(await bytesAt(engine, 2)).toEqual([7, 8]);
  }),
);

const filesOf = (pool, pattern) =>
  [...pool.disks].flatMap(([host, disk]) =>
    [...disk.walk()].filter(([path]) => pattern.test(path)).map(([path, file]) => ({ name: host + path, file })),
  );

const upgrading = (pattern) => async (pool) => {
  pool.cutPower(...pool.agents.keys());
  for (const { file } of filesOf(pool, pattern)) upgrade(file);
  await pool.boot(...pool.agents.keys());
};

test.each([
  ['local state', upgrading(/\/state$/), 1],
  ['copies of its journal', upgrading(/\/copy$/), 1],
  ['fences', upgrading(/\/fence$/), 1],
  ['a journal record', (_, journal) => (journal.append([Buffer.from([9, 0, 0, 0, 0, 0, 0, 0])]), journal.commit()), 2],
])('a volume with %s of a newer format is not opened, and keeps all that it had', (_, makeNewer, known) =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 7);
    await engine.device.write(4096, Buffer.alloc(4096, 8));
    await makeNewer(pool, engine.parts.journal);
    engine.process.kill();
    await pool.sleep(100);
    // An agent may mark a journal's header, and trim the zeros after its entries.
    const sumOf = ({ name, file }) => [name, crc32c(Buffer.concat([contentOf(file).subarray(100)], 1 << 20))];
    const kept = () => filesOf(pool, /\/copy$|\.writes$|\/containers\/\w{24}$/).map(sumOf);
    const before = kept();
    await expect(pool.open('v')).rejects.toThrow(`format 9, and this release reads up to ${known}`);
    await pool.sleep(600_000);
    expect(kept()).toEqual(before);
  }),
);
