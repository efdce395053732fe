// The released processes beside today's, in one local pool. It builds the release from git history.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { storedBlocks } from '../../../bench/stored-blocks.js';
import { LocalPoolDirectory } from '../../../src/local/directory.js';
import { Processes } from '../../../src/local/processes.js';
import { realSystem } from '../../../src/system/system.js';
import { launch, MAIN, ROOT, succeed } from '../../support/cli.js';
import { NbdClient } from '../../support/nbd-client.js';
import { poolYaml } from '../../support/pools.js';
import { eventually, expectSameBytes, scratch } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const RELEASE_ROOT = (await succeed(join(ROOT, 'test/e2e/upgrade/release.sh'), [])).trim();
const RELEASED_MAIN = join(RELEASE_ROOT, 'dist/cli/main.js');
const VOLUME_BYTES = 16 << 20;

/** The command line of one version. The processes that it starts are of that version too. */
function commandsOf(main, dir) {
  const run = (...args) => succeed(process.execPath, [main, ...args]);
  return {
    local: (action, ...rest) => run('local', action, dir, ...rest),
    ok: (...args) => run(...args, '--local', dir),
    async serve(volume) {
      const socket = join(dir, `${volume}.sock`);
      const engine = launch(process.execPath, [main, 'volume', 'serve', volume, '--socket', socket, '--local', dir]);
      const stop = (signal = 'SIGKILL') => (engine.kill(signal), engine.done);
      onTestFinished(() => stop());
      const ended = await Promise.race([once(engine.stdout, 'data').then(() => undefined), engine.done]);
      if (ended) throw new Error(ended.stderr);
      return Object.assign(await NbdClient.open(socket), { stop });
    },
  };
}

test.each(['controller first', 'agents first'])('a rolling upgrade loses nothing: %s', async (order) => {
  const root = scratch();
  const [dir, poolFile, file] = ['pool', 'pool.yaml', 'file'].map((name) => join(root, name));
  const [released, current] = [RELEASED_MAIN, MAIN].map((main) => commandsOf(main, dir));
  const random = seeded(order);
  const content = Buffer.alloc(VOLUME_BYTES);
  const pidOf = (name) => Number(readFileSync(join(dir, 'run', `${name}.pid`), 'utf8'));
  const isReleased = (name) => readFileSync(`/proc/${pidOf(name)}/cmdline`, 'utf8').includes(RELEASE_ROOT);
  writeFileSync(poolFile, poolYaml({ code: { zones: 3 }, blockSize: '64Ki', maxBlocksPerNode: 2 }));
  onTestFinished(() => current.local('down'));
  const startRelease = () => released.local('up', '-f', poolFile, '--nodes-per-zone', '2');
  await startRelease();
  await released.ok('volume', 'create', 'v', '--size', String(VOLUME_BYTES));
  let disk = await released.serve('v');

  async function writeAndCheck() {
    for (let left = 20; left > 0; left--) {
      const data = random.bytes(512 * (1 + random.below(256)));
      const offset = 512 * random.below((VOLUME_BYTES - data.length) / 512);
      data.copy(content, offset);
      await disk.write(offset, data);
      await disk.flush();
    }
    expectSameBytes(await disk.readAll(), content);
  }
  async function expectBothVersionsWork() {
    await writeAndCheck();
    for (const [writer, reader] of [
      [released, current],
      [current, released],
    ]) {
      await eventually(async () => JSON.parse(await reader.ok('status', '-o', 'json')).health, 120_000).toBe('Healthy');
      writeFileSync(file, random.bytes(1 << 20));
      await writer.ok('put', 'file', file);
      await reader.ok('get', 'file', `${file}.back`);
      expectSameBytes(readFileSync(`${file}.back`), readFileSync(file));
    }
  }
  async function upgradeController() {
    const pid = pidOf('control');
    process.kill(pid, 'SIGKILL');
    await writeAndCheck();
    // `local up` would restart the agents too, since today's controller signs the authority anew.
    new Processes(new LocalPoolDirectory(realSystem(), dir)).start('control');
    await eventually(() => current.ok('status')).toContain('Health');
    expect([isReleased('control'), isReleased('zone-3-node-1')]).toEqual([false, order === 'controller first']);
    await expectBothVersionsWork();
  }
  async function upgradeZone(zone) {
    await current.local('kill', zone);
    await writeAndCheck();
    await current.local('start', zone);
    expect(isReleased(`${zone}-node-1`)).toBe(false);
    await expectBothVersionsWork();
  }
  async function beginUpgrade() {
    if (order === 'controller first') await upgradeController();
    await upgradeZone('zone-1');
  }

  await writeAndCheck();
  await released.ok('snapshot', 'create', 'before', '--volume', 'v');
  const before = Buffer.from(content);
  await beginUpgrade();

  // Until the format is raised, the release can take over again from what today's processes have stored.
  await current.local('down');
  await startRelease();
  expect(['control', 'zone-1-node-1'].map(isReleased)).toEqual([true, true]);
  await expectBothVersionsWork();
  await beginUpgrade();

  // Each version rebuilds a zone from the other's blocks, and resumes the other's killed engine.
  await current.local('wipe', 'zone-1');
  await expectBothVersionsWork();
  await released.local('wipe', 'zone-2');
  expect(isReleased('zone-2-node-1')).toBe(true);
  await expectBothVersionsWork();
  for (const version of [current, released]) {
    await disk.stop();
    disk = await version.serve('v');
    await writeAndCheck();
  }

  expect(storedBlocks(dir).filter(({ path, file }) => path !== file)).toEqual([]);
  await upgradeZone('zone-2');
  await upgradeZone('zone-3');
  if (order === 'agents first') await upgradeController();

  // Every agent is new, and the released engine writes on while the blocks move to containers.
  const format = async () => JSON.parse(await current.ok('status', '-o', 'json')).format;
  await eventually(() => writeAndCheck().then(format), 120_000).toEqual({ written: 2, olderDisks: 0 });
  expect(storedBlocks(dir).filter(({ path, file }) => path === file)).toEqual([]);
  await expectBothVersionsWork();
  await current.local('kill', 'zone-3-node-1');
  await launch(process.execPath, [RELEASED_MAIN, 'local', 'start', dir, 'zone-3-node-1']).done;
  const log = () => readFileSync(join(dir, 'run', 'zone-3-node-1.log'), 'utf8');
  await eventually(log).toContain('has format 2, and this release reads up to 1');
  await current.local('kill', 'zone-3-node-1');
  await current.local('start', 'zone-3-node-1');

  await disk.stop('SIGTERM');
  disk = await current.serve('v');
  await writeAndCheck();
  // The volume has moved to format 2, which the released commands refuse by name.
  await current.ok('snapshot', 'create', 'after', '--volume', 'v');
  await disk.stop('SIGTERM');
  await expect(released.serve('v')).rejects.toThrow('has format 2, and this release reads up to 1');
  disk = await current.serve('v');
  await writeAndCheck();
  await current.ok('scrub', '--wait');
  await current.ok('volume', 'create', 'clone', '--from', 'before');
  expectSameBytes(await (await current.serve('clone')).readAll(), before);
});
