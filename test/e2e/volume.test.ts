// Volumes on a local pool of real processes, with clients from Debian. The tests share the pool.
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { localPool, serving, succeed } from '../support/cli.js';
import { DiskModel } from '../support/disk-model.js';
import { NbdClient } from '../support/nbd-client.js';
import { blockPaths, cleanups, eventually, expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

const MIB = 1 << 20;
const cleanup = cleanups();
const random = seeded('volume');
let pool;

beforeAll(async () => {
  pool = await localPool(
    { code: { zones: 3 }, blockSize: '128Ki', maxBlocksPerNode: 2 },
    ['--nodes-per-zone', '2'],
    cleanup.add,
  );
});
afterAll(cleanup.run);

async function serve(name, side = 'a', flags = [], env = {}) {
  const [socket, state] = [join(pool.root, `${side}.sock`), join(pool.root, side)];
  const child = await serving([name, '--socket', socket, '--state-dir', state, '--local', pool.dir, ...flags], {
    env: { ...process.env, ...env },
  });
  const stop = (signal) => (child.kill(signal), child.done);
  return Object.assign(child, { socket, state, stop, uri: `nbd+unix:///?socket=${socket}` });
}

test('nbdinfo, nbdcopy, qemu-img, qemu-io and fio agree with it', async () => {
  await pool.ok('volume', 'create', 'clients', '--size', '64Mi');
  const engine = await serve('clients');
  const { uri } = engine;
  const [info] = JSON.parse(await succeed('nbdinfo', ['--json', uri])).exports;
  expect(info).toMatchObject({
    'export-size': 64 * MIB,
    can_flush: true,
    can_fua: true,
    can_trim: true,
    can_zero: true,
    contexts: ['base:allocation'],
  });
  expect(await succeed('nbdinfo', ['--list', uri])).toMatch(/export="clients"/);

  const image = Buffer.concat([random.bytes(20 * MIB), Buffer.alloc(30 * MIB), random.bytes(14 * MIB)]);
  await succeed('qemu-img', ['convert', '-n', '-f', 'raw', '-O', 'raw', pool.write('image', image), uri]);
  expect(await succeed('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', join(pool.root, 'image'), uri])).toMatch(
    /identical/,
  );
  const map = JSON.parse(await succeed('nbdinfo', ['--map', '--json', uri]));
  expect(map.map(({ length, type }) => [length / MIB, type])).toEqual([
    [20, 0],
    [30, 3],
    [14, 0],
  ]);

  const steps = [
    'write -f -P 7 1001 70001',
    'write -z 5003 9001',
    'discard 1M 1M',
    'read -P 7 1001 4002',
    'read -P 0 5003 9001',
    'read -P 0 1M 1M',
  ];
  expect(
    await succeed('qemu-io', ['-f', 'raw', '-d', 'unmap', ...steps.flatMap((step) => ['-c', step]), uri]),
  ).not.toMatch(/fail/);
  await succeed('nbdcopy', [uri, join(pool.root, 'copy')]);
  expectSameBytes(
    readFileSync(join(pool.root, 'copy')),
    image
      .fill(7, 1001, 71_002)
      .fill(0, 5003, 14_004)
      .fill(0, MIB, 2 * MIB),
  );

  const job =
    '--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-128k --iodepth=32 --fsync=64 --verify=crc32c --loops=3 --size=64M';
  expect(await succeed('fio', [...job.split(' '), `--uri=${uri}`], { cwd: pool.root })).toMatch(/err= 0[^]*READ:/);
  expect((await pool.run(['volume', 'delete', 'clients'])).stderr).toMatch(/in use on/);
  expect((await engine.stop('SIGINT')).code).toBe(0);
  await pool.ok('volume', 'delete', 'clients');
  await eventually(() => blockPaths(pool.dir)).toEqual([]);
});

/** Overwrites at random until the connection fails, which keeps seals, checkpoints and compaction going. */
function load(client, model) {
  const lane = async (index) => {
    for (const room = client.size / 8; ;) {
      const data = random.bytes(512 * (1 + random.below(random.pick([16, 16, 512]))));
      const offset = index * room + 512 * random.below((room - data.length) / 512);
      const flushes = index === 0 && random.below(4) === 0;
      const acknowledge = flushes ? model.flush() : model.write(offset, data);
      await (flushes ? client.flush() : client.write(offset, data)).then(acknowledge);
    }
  };
  return Promise.allSettled(range(8).map(lane));
}

test.each([
  ['every node up', []],
  ['a zone down', ['zone-2']],
])('kill -9 loses no acknowledged write, and with the local files gone no flushed one, with %s', async (_, down) => {
  const name = `crash-${down.length}`;
  await pool.ok('volume', 'create', name, '--size', '16Mi');
  const model = new DiskModel(16 * MIB);
  let engine = await serve(name);
  if (down.length > 0) await pool.local('kill', ...down);
  for (let round = 0; round < 6; round++) {
    const writing = load(await NbdClient.open(engine.socket), model);
    await setTimeout(200 + random.below(5000));
    await Promise.all([engine.stop('SIGKILL'), writing]);
    const kept = round % 3 !== 2;
    if (!kept) rmSync(engine.state, { recursive: true });
    engine = await serve(name);
    model.settle(await (await NbdClient.open(engine.socket)).readAll(), kept);
  }
  expect((await engine.stop('SIGTERM')).code).toBe(0);
  if (down.length > 0) await pool.local('start', ...down);
  await eventually(async () => (await pool.json('status')).health).toBe('Healthy');
});

test.each(['seal', 'checkpoint', 'compaction'])(
  'kill -9 in the middle of a %s loses nothing, with a zone down too',
  async (work) => {
    await pool.ok('volume', 'create', work, '--size', '16Mi');
    const model = new DiskModel(16 * MIB);
    for (const kept of [true, false]) {
      if (!kept) await pool.local('kill', 'zone-1');
      const env = {
        NODE_OPTIONS: `--import=${pathToFileURL('test/support/die-during.js')}`,
        DIE_DURING: `${work} ${random.below(20)}`,
      };
      const dying = await serve(work, 'a', [], env);
      const giveUp = globalThis.setTimeout(() => dying.kill('SIGTERM'), 120_000);
      await load(await NbdClient.open(dying.socket), model).finally(() => clearTimeout(giveUp));
      expect((await dying.done).code).toBe('SIGKILL');
      if (!kept) rmSync(dying.state, { recursive: true });
      const engine = await serve(work);
      model.settle(await (await NbdClient.open(engine.socket)).readAll(), kept);
      expect((await engine.stop('SIGTERM')).code).toBe(0);
    }
    await pool.ok('volume', 'delete', work);
    await pool.local('start', 'zone-1');
  },
);

test('a frozen owner that is replaced fails with a clear error, when thawed and when restarted', async () => {
  await pool.ok('volume', 'create', 'fenced', '--size', '16Mi');
  const first = await serve('fenced', 'a');
  const writing = load(await NbdClient.open(first.socket), new DiskModel(16 * MIB));
  await expect(serve('fenced', 'b')).rejects.toThrow(/in use on/);
  first.kill('SIGSTOP');
  cpSync(first.state, `${first.state}.saved`, { recursive: true });
  const second = await serve('fenced', 'b', ['--force']);
  const [client, content] = [await NbdClient.open(second.socket), random.bytes(16 * MIB)];
  await client.write(0, content, 1);
  first.kill('SIGCONT');
  expect(await first.done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/volume fenced has been taken over/),
  });
  await writing;
  cpSync(`${first.state}.saved`, first.state, { recursive: true });
  await expect(serve('fenced', 'a')).rejects.toThrow(/in use on/);
  await second.stop('SIGKILL');
  const third = await serve('fenced', 'c', ['--force']);
  expectSameBytes(await (await NbdClient.open(third.socket)).readAll(), content);
});

test('the commands list, grow, snapshot and clone, and refuse what is wrong', async () => {
  await pool.ok('volume', 'create', 'big', '--size', '16Ti');
  const engine = await serve('big');
  await (await NbdClient.open(engine.socket)).write(2 ** 44 - 5, Buffer.from('hello'));
  await pool.ok('snapshot', 'create', 'then', '--volume', 'big');
  await pool.ok('volume', 'grow', 'big', '--size', '17Ti');
  await eventually(async () => (await succeed('nbdinfo', ['--size', engine.uri])).trim()).toBe(String(17 * 2 ** 40));
  await pool.ok('volume', 'create', 'clone', '--from', 'then');
  expect((await (await NbdClient.open((await serve('clone', 'b')).socket)).read(2 ** 44 - 5, 5)).toString()).toBe(
    'hello',
  );
  expect(await pool.json('volume', 'list')).toContainEqual(
    expect.objectContaining({ name: 'clone', size: 2 ** 44, phase: 'Ready' }),
  );
  expect(await pool.json('snapshot', 'list')).toMatchObject([{ name: 'then', volume: 'big', size: 2 ** 44 }]);
  for (const [command, message] of [
    ['volume grow big --size 1Gi', /cannot shrink/],
    ['volume create big --size 1Gi', /already/],
    ['volume create ../x --size 1Gi', /cannot name a volume/],
    ['volume create x --size 2Pi', /from 4Ki to 1Pi/],
    ['volume create x --size 1GB', /such as/],
    ['volume create x --from then --size 1Gi', /more than this volume's size/],
    ['volume create x --from nothing', /no snapshot 'nothing'/],
    ['snapshot create y --volume x', /no volume 'x'/],
  ]) {
    expect((await pool.run(command.split(' '))).stderr).toMatch(message);
  }
});
