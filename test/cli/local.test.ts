// These tests share one pool of real processes, and run in order.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { localPool, unilrc } from '../support/cli.js';
import { poolYaml } from '../support/pools.js';
import { blockPaths, cleanups, eventually, expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

const content = seeded('local').bytes(5_000_001);
const cleanup = cleanups();
let pool;

beforeAll(async () => {
  pool = await localPool(
    { code: { zones: 3 }, blockSize: '64Ki', maxBlocksPerNode: 2 },
    ['--nodes-per-zone', '2'],
    cleanup.add,
  );
  await pool.ok('put', 'file', pool.write('in', content));
});
afterAll(cleanup.run);

const expectReadable = async () => expectSameBytes((await pool.run(['get', 'file', '-'])).bytes, content);

test('put, list, get and delete work on files, pipes and ranges', async () => {
  await pool.run(['put', 'piped', '-'], { input: 'hello world' });
  expect(await pool.json('list')).toMatchObject([
    { name: 'file', size: content.length },
    { name: 'piped', size: 11 },
  ]);
  await pool.ok('get', 'piped', join(pool.root, 'part'), '--offset', '6', '--length', '3');
  expect(readFileSync(join(pool.root, 'part'), 'utf8')).toBe('wor');
  await pool.ok('delete', 'piped');
  expect(await pool.run(['get', 'piped', '-'])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/no object 'piped'/),
  });
  expect(await pool.run(['put', 'file', pool.root])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/is a directory/),
  });
});

test('a read goes round a frozen agent', async () => {
  const pid = pool.pid('zone-1-node-1');
  process.kill(pid, 'SIGSTOP');
  await expectReadable().finally(() => process.kill(pid, 'SIGCONT'));
});

test('a put that is killed leaves the old object and, in time, no garbage', async () => {
  const blocks = () => blockPaths(pool.dir).length;
  await eventually(blocks).toBe(13 * 12);
  const put = pool.start(['put', 'file', '-'], { input: null });
  put.stdin.write(Buffer.alloc(2_000_000, 1));
  await eventually(blocks).toBeGreaterThan(15 * 12);
  put.kill('SIGKILL');
  await expectReadable();
  await eventually(blocks).toBe(13 * 12);
  await expectReadable();
});

test('past the tolerance, get names the nodes and leaves no partial file', async () => {
  await pool.local('kill', 'zone-2');
  await expectReadable();
  expect(await pool.json('status')).toMatchObject({ health: 'Degraded', missingBlocks: 13 * 4 });
  await pool.local('kill', 'zone-3');
  const [kept, before] = [pool.write('kept', 'old'), readdirSync(pool.root)];
  for (const path of [kept, join(pool.root, 'new')]) {
    expect(await pool.run(['get', 'file', path])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/stripe \S+ is unrecoverable.*zone-3-node-1/),
    });
  }
  expect([readFileSync(kept, 'utf8'), readdirSync(pool.root)]).toEqual(['old', before]);
  await pool.local('start', 'zone-2', 'zone-3');
});

test('a wiped node is rebuilt, and the pool resumes after it was down', async () => {
  await pool.local('wipe', 'zone-1-node-2');
  await eventually(() => blockPaths(join(pool.dir, 'nodes/zone-1-node-2')).length).toBe(13 * 2);
  const pid = pool.pid('zone-3-node-1');
  await pool.local('down');
  expect(existsSync(`/proc/${pid}/cwd`)).toBe(false);
  expect((await pool.run(['list'])).stderr).toMatch(/is not running/);
  const other = await unilrc([
    'local',
    'up',
    pool.dir,
    '-f',
    pool.write('other.yaml', poolYaml({ code: { zones: 4 } })),
  ]);
  expect(other).toMatchObject({ code: 2, stderr: expect.stringMatching(/holds pool main with code/) });
  await pool.local('up', '-f', pool.file);
  expect(await pool.json('status')).toMatchObject({ health: 'Healthy', missingBlocks: 0 });
  await expectReadable();
  expect((await unilrc(['local', 'kill', pool.dir, 'zone-9'])).stderr).toMatch(/no zone or node 'zone-9'/);
});
