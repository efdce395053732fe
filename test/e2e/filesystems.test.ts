// Agents on real filesystems, which takes root to mount.
import { closeSync, mkdirSync, openSync, readdirSync, rmSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { isBlockFile, isContainer } from '../../bench/stored-blocks.js';
import { createCode, pageChecksums } from '../../src/codec/index.js';
import { ErasureNode } from '../../src/crds/node.js';
import { DESCRIBE } from '../../src/protocol/pool-methods.js';
import { digestOf } from '../../src/protocol/stripe.js';
import { Agent } from '../../src/repair-agent/agent.js';
import { BlockStore } from '../../src/repair-agent/blocks/block-store.js';
import { DataDisk } from '../../src/repair-agent/disk/data-disk.js';
import { allocate } from '../../src/system/memory.js';
import { realSystem } from '../../src/system/system.js';
import { launch, succeed } from '../support/cli.js';
import { TestCluster } from '../support/cluster.js';
import { idOf, POOL_ID } from '../support/pools.js';
import { blockPaths, eventually, expectSameBytes, scratch } from '../support/scratch.js';

const MIB = 1 << 20;

async function mount(path, ...args) {
  mkdirSync(path, { recursive: true });
  await succeed('mount', [...args, path]);
  onTestFinished(() => launch('umount', ['--lazy', path]).done);
  return path;
}

const tmpfs = (options, path = scratch()) => mount(path, '-t', 'tmpfs', '-o', options, 'disk');

async function ext4Image() {
  const image = join(scratch(), 'image');
  await succeed('mkfs.ext4', ['-q', '-b', '4096', image, '128M']);
  return image;
}

const emptyCluster = (rest = {}) => TestCluster.start([], { zones: 3 }, { maxBlocksPerNode: 4, ...rest }, false);
const specOf = async (cluster, node = 'n') => (await cluster.store.get(ErasureNode, node)).spec;

/** Starts the agent of node n, in place of any other. */
async function boot(cluster, disks, options) {
  await cluster.halt('n');
  const agent = await Agent.start(cluster, { node: 'n', disks, host: '127.0.0.1', port: 0, leaseMs: 900, ...options });
  cluster.agents.set('n', agent);
  await agent.announced;
}

test.each([
  ['a state directory', () => ({ stateDir: scratch() })],
  ['only its ErasureNode', () => ({})],
])('an agent with %s writes nothing where a disk failed to mount, and takes it up later', async (_, remembering) => {
  const [image, path, options] = [await ext4Image(), scratch(), remembering()];
  await mount(path, '-o', 'loop', image);
  const cluster = await emptyCluster();
  await boot(cluster, [path], options);
  const [{ id }] = (await specOf(cluster)).disks;
  await cluster.halt('n');
  await succeed('umount', ['--lazy', path]);
  await boot(cluster, [path], options);
  expect(readdirSync(path)).toEqual([]);
  expect(await specOf(cluster)).toMatchObject({ disks: [], missingDisks: [{ path, id }] });

  await mount(path, '-o', 'loop', await ext4Image());
  await boot(cluster, [path], options);
  expect(readdirSync(path)).toEqual(['lost+found']);
  await succeed('umount', ['--lazy', path]);

  await mount(path, '-o', 'loop', image);
  await eventually(async () => (await specOf(cluster)).disks[0]?.id).toBe(id);
  await cluster.halt('n');
  for (const name of readdirSync(path)) rmSync(join(path, name), { recursive: true });
  await boot(cluster, [path], options);
  expect((await specOf(cluster)).disks).toMatchObject([{ id: expect.not.stringMatching(id) }]);
});

test("with mounts required, even a first disk is not made on the system's filesystem", async () => {
  const path = scratch();
  const cluster = await emptyCluster();
  await boot(cluster, [path], { requireMounts: true, systemDevices: [String(statSync(path).dev)] });
  expect(readdirSync(path)).toEqual([]);
  expect((await specOf(cluster)).missingDisks).toMatchObject([{ message: expect.stringContaining('Mount a disk') }]);
  await tmpfs('size=64M', path);
  await eventually(async () => (await specOf(cluster)).disks).toHaveLength(1);
});

test("a fifth of the system's filesystem is left free, and less of any other", async () => {
  const [shared, own] = [await tmpfs('size=100G'), await tmpfs('size=100G')];
  const cluster = await emptyCluster();
  await boot(cluster, [shared, own], { systemReservePercent: 20, systemDevices: [String(statSync(shared).dev)] });
  expect((await specOf(cluster)).disks.map(({ freeBytes }) => Math.round(freeBytes / 2 ** 30))).toEqual([80, 98]);
});

test('two directories on one filesystem count it once, and are named', async () => {
  const root = await tmpfs('size=384M');
  const cluster = await emptyCluster();
  await cluster.add('z0-n0', 'z0', [join(root, 'a'), join(root, 'b')]);
  for (const zone of ['z1', 'z2']) await cluster.add(`${zone}-n0`, zone);
  await cluster.open();
  expect((await cluster.inspect()).replies.get('z0-n0').disks.map((disk) => disk.capacityBytes / MIB)).toEqual([
    192, 192,
  ]);
  await eventually(() => cluster.reason('NodesValid')).toBe('DisksShareFilesystem');
});

test.each([1, 2])('a pool of format %i is full when its inodes are', async (maxFormat) => {
  const disks = await Promise.all([0, 1, 2].map(() => tmpfs('size=384M,nr_inodes=500')));
  const cluster = await emptyCluster({ maxFormat });
  for (const [zone, disk] of disks.entries()) await cluster.add(`z${zone}-n0`, `z${zone}`, [disk]);
  await cluster.open();
  const content = Buffer.alloc(MIB, 1);
  await cluster.put('kept', content);
  // As files, under 400 blocks of 64 KiB fit on each of three disks, half of them parity.
  expect((await cluster.inspect()).freeBytes < 38 * MIB).toBe(maxFormat === 1);

  for (const disk of disks) {
    mkdirSync(join(disk, 'others'));
    for (let left = statfsSync(disk).ffree; left > 0; left--) writeFileSync(join(disk, 'others', String(left)), '');
  }
  await expect(cluster.put('more', content)).rejects.toThrow(/out of inodes/);
  expect(await cluster.inspect()).toMatchObject({ writable: false, freeBytes: 0 });
  await eventually(() => cluster.reason('NodesValid')).toBe('DiskOutOfInodes');
  expectSameBytes(await cluster.get('kept'), content);

  for (const disk of disks) rmSync(join(disk, 'others'), { recursive: true });
  await cluster.put('more', content);
  expect((await cluster.inspect()).writable).toBe(true);
});

test("calls that are stuck on one disk leave threads for the node's other disk", async () => {
  // Only where each block is a file can a pipe take its place.
  const cluster = await emptyCluster({ maxFormat: 1 });
  const disks = [await tmpfs('size=64M'), await tmpfs('size=64M')];
  await cluster.label('n', 'z0');
  await boot(cluster, disks, { threads: 4, leaseMs: 3000 });
  for (const zone of ['z1', 'z2']) await cluster.add(`${zone}-n0`, zone);
  await cluster.open();
  await cluster.put('file', Buffer.alloc(8 * MIB, 1));
  const ids = (await specOf(cluster)).disks.map(({ id }) => id);
  const describe = (disk, path) => {
    const [, owner, run, seq, slot] = /blocks\/(\w+)\/(\w+)-\d+\/(\d+)\.(\d+)/.exec(path);
    const stripe = { owner, run, seq: Number(seq) };
    return cluster.client.agents.call('n', DESCRIBE, { disk, stripe, slot: Number(slot) });
  };
  // Opening a pipe that nobody writes to holds a thread, as a call to a hung disk does.
  const pipes = blockPaths(disks[0]);
  expect(pipes.length).toBeGreaterThan(16);
  for (const path of pipes) rmSync(path);
  await succeed('mkfifo', pipes);
  let answered = 0;
  const stuck = Promise.allSettled(pipes.map((path) => describe(ids[0], path).finally(() => answered++)));
  try {
    expect((await describe(ids[1], blockPaths(disks[1])[0])).result.blockBytes).toBeGreaterThan(0);
    expect(answered).toBe(0);
  } finally {
    const writers = pipes.map((path) => openSync(path, 'r+'));
    for (const path of pipes) rmSync(path);
    for (const writer of writers) closeSync(writer);
    await stuck;
  }
});

test.each([
  [1, 1],
  [16, 1],
  [1, 2],
  [16, 2],
])('a block of %d MiB is written past the page cache in format %d', async (size, format) => {
  const path = await mount(scratch(), '-o', 'loop', await ext4Image());
  const system = realSystem();
  const store = new BlockStore(system, await DataDisk.open(system, path), POOL_ID, createCode({ zones: 3 }), () => {});
  onTestFinished(() => store.disk.close().then(() => store.close()));
  if (format === 2) await store.disk.raiseFormat();
  const data = allocate(size * MIB).fill('some bytes');
  const block = { stripe: { owner: idOf('owner'), run: idOf('run'), seq: 0 }, slot: 0 };
  await store.write(block, Array(12).fill(digestOf(pageChecksums(data))), data, { purpose: 'data' });
  const file = readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .find(format === 1 ? isBlockFile : isContainer);
  expect(await succeed('fincore', ['--noheadings', '--output', 'PAGES', file])).toMatch(/^ *0\s*$/);
  expectSameBytes((await store.readWhole(block)).data, data);
});
