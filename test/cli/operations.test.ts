// These tests share one pool of real processes, and run in order.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { storedBlocks } from '../../bench/stored-blocks.js';
import { localPool, MAIN, serving, succeed, unilrc } from '../support/cli.js';
import { NbdClient } from '../support/nbd-client.js';
import { bytesOfBlock, cleanups, eventually, expectSameBytes, spoil } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

const content = seeded('operations').bytes(2 << 20);
const cleanup = cleanups();
let pool;

beforeAll(async () => {
  const spec = { code: { zones: 3 }, zones: ['east', 'north', 'west'], blockSize: '64Ki', maxBlocksPerNode: 2 };
  pool = await localPool(spec, ['--nodes-per-zone', '2'], cleanup.add);
  await pool.ok('put', 'file\x1b[2J', pool.write('in', content));
});
afterAll(cleanup.run);

test('status maps the zones, names what is affected, and --watch prints each change', async () => {
  const watch = pool.start(['status', '--watch', '-o', 'json']);
  const seen = () =>
    watch
      .text()
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).health);
  await eventually(seen).toEqual(['Healthy']);
  await pool.local('kill', 'zone-2-node-1');
  await eventually(seen).toContain('Degraded');
  watch.kill('SIGINT');
  expect((await watch.done).code).toBe(130);

  const text = await pool.ok('status');
  expect(text).toMatch(/Survives +any 1 node\n/);
  expect(text).toContain('object file\\x1b[2J');
  expect(text).toMatch(/north +1 of 2 up.*\n {2}zone-2-node-1 +down.*\n {2}zone-2-node-2 +up +\[[#.]{10}\] +\d+% of/);
  expect(text).not.toContain('\x1b');
});

test.runIf(process.platform === 'linux')('status has colour on a terminal, unless NO_COLOR is set', async () => {
  const onTerminal = (more) =>
    succeed('script', ['-qec', '"$NODE" "$MAIN" status --local "$POOL"', '/dev/null'], {
      env: { ...process.env, NODE: process.execPath, MAIN, POOL: pool.dir, TERM: 'xterm', NO_COLOR: '', ...more },
    });
  expect(await onTerminal()).toContain('\x1b[31mdown\x1b[0m');
  expect(await onTerminal({ NO_COLOR: '1' })).not.toContain('\x1b');
});

test('scrub --wait exits 1 while a node is down, and 0 once it has repaired what it found', async () => {
  expect(await pool.run(['scrub', '--wait'])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/Still missing: 12 blocks/),
  });
  await pool.local('start', 'zone-2');
  const blocks = () => storedBlocks(join(pool.dir, 'nodes/zone-3-node-1'));
  const [block] = blocks();
  const before = bytesOfBlock(block).subarray(4096);
  spoil(block);
  expect(await pool.ok('scrub', '--wait')).toMatch(/found 1 damaged block.\nAll of it has been repaired/);
  expectSameBytes(bytesOfBlock(blocks().find(({ path }) => path === block.path)).subarray(4096), before);
});

test('evacuate refuses with the reason, and pause and resume show in status', async () => {
  expect(await pool.run(['node', 'evacuate', 'zone-1-node-1'])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/east has 1 usable node and needs 2/),
  });
  expect(await pool.run(['node', 'evacuate', 'nobody'])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/no storage node 'nobody'/),
  });
  await pool.ok('pause');
  expect(await pool.ok('status')).toMatch(/Paused/);
  await pool.ok('resume');
  expect((await pool.json('status')).paused).toBe(false);
});

test('a local pool that has lost all but its disks is recovered, with a write that only the journal had', async () => {
  await pool.ok('volume', 'create', 'v', '--size', '1Mi');
  const socket = join(pool.root, 'socket');
  const serve = () => serving(['v', '--socket', socket, '--local', pool.dir]);
  const engine = await serve();
  const client = await NbdClient.open(socket);
  await client.write(4096, content.subarray(0, 4096));
  await client.flush();
  engine.kill('SIGKILL');
  await pool.local('down');
  const lose = (...names) => names.forEach((name) => rmSync(join(pool.dir, name), { recursive: true }));
  lose('resources', 'engines');
  expect(await unilrc(['local', 'up', pool.dir, '-f', pool.file])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/run unilrc recover/),
  });
  await pool.local('down');
  lose('resources', 'run', 'pool');

  expect(await pool.ok('recover')).toMatch(/Recovered pool main: 1 volume, 0 snapshots and 1 file/);
  expect(await pool.json('status')).toMatchObject({
    health: 'Healthy',
    zones: ['east', 'north', 'west'],
    problems: [],
  });
  await serve();
  expectSameBytes(await (await NbdClient.open(socket)).read(4096, 4096), content.subarray(0, 4096));
  expectSameBytes((await pool.run(['get', 'file\x1b[2J', '-'])).bytes, content);
});
