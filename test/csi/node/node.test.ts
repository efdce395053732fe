// What the node service answers before it needs a device.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { engineCall } from '../../../src/csi/engine-protocol.js';
import { run } from '../../../src/csi/node/programs.js';
import { Stager } from '../../../src/csi/node/stager.js';
import { isFault } from '../../../src/system/fault.js';
import { realSystem } from '../../../src/system/system.js';
import { capability } from '../../support/csi.js';
import { scratch } from '../../support/scratch.js';
import { servedNode } from '../served.js';

async function node() {
  const root = scratch();
  const { call, ...rest } = await servedNode(root);
  const target = join(root, 'target');
  const request = {
    volume_id: 'v',
    staging_target_path: join(root, 'staged'),
    target_path: target,
    volume_path: target,
    volume_capability: capability('ext4'),
  };
  return { ...rest, root, target, send: (method, more) => call(`Node${method}`, { ...request, ...more }) };
}

test.each([
  ['StageVolume', capability('ext4', 'MULTI_NODE_MULTI_WRITER'), 'FAILED_PRECONDITION'],
  ['PublishVolume', capability('btrfs'), 'FAILED_PRECONDITION'],
  ['StageVolume', capability('ext4', 'UNKNOWN'), 'INVALID_ARGUMENT'],
  ['ExpandVolume', capability('btrfs'), 'INVALID_ARGUMENT'],
])('%s with %j is %s', async (method, volume_capability, code) => {
  const { send, asked } = await node();
  await expect(send(method, { volume_capability })).rejects.toThrow(new RegExp(`^${code}`));
  expect(asked).toEqual([]);
});

test('a size that no volume can have is out of range', async () => {
  const { send } = await node();
  await expect(send('ExpandVolume', { capacity_range: { required_bytes: 2 ** 51 } })).rejects.toThrow(/^OUT_OF_RANGE/);
});

test('mount flags have at most 4 KiB', async () => {
  const { send } = await node();
  const stage = (mount_flags) =>
    send('StageVolume', { volume_id: '-', volume_capability: { ...capability('ext4'), mount: { mount_flags } } });
  await expect(stage(['a'.repeat(2048), 'é'.repeat(1024)])).rejects.toThrow(/^NOT_FOUND/);
  await expect(stage(['a'.repeat(2049), 'é'.repeat(1024)])).rejects.toThrow(/^INVALID_ARGUMENT.*4 KiB$/);
});

test('a program that cannot be started is a fault, and no bug', async () => {
  await expect(run('true', ['a'.repeat(4 << 20)])).rejects.toSatisfy(isFault);
});

test('an error that quotes a long field still arrives', { timeout: 10_000 }, async () => {
  const { send, logged } = await node();
  await expect(send('GetVolumeStats', { volume_id: 'é'.repeat(100_000) })).rejects.toThrow(/^NOT_FOUND/);
  expect(logged[0].length).toBeLessThan(2000);
});

test('unpublishing removes only what publishing can have made', async () => {
  const { send, target } = await node();
  writeFileSync(target, '');
  await send('UnpublishVolume');
  expect(existsSync(target)).toBe(false);
  await send('UnpublishVolume');
  writeFileSync(target, 'data');
  await expect(send('UnpublishVolume')).rejects.toThrow(/^FAILED_PRECONDITION.*left as it is/);
  expect(readFileSync(target, 'utf8')).toBe('data');
});

test.each(['../../kept', '../kept', '..', '.', 'a/../../../kept', 'v\0'])('the id %j is no path', async (volume_id) => {
  const { send, root, asked, run } = await node();
  for (const path of [join(root, 'kept'), join(run, 'kept'), join(run, 'devices')]) mkdirSync(path);
  const before = readdirSync(root, { recursive: true });
  for (const method of ['StageVolume', 'PublishVolume', 'GetVolumeStats', 'ExpandVolume'])
    await expect(send(method, { volume_id })).rejects.toThrow(/^NOT_FOUND/);
  for (const method of ['UnpublishVolume', 'UnstageVolume']) await send(method, { volume_id });
  expect([readdirSync(root, { recursive: true }), asked]).toEqual([before, []]);
});

test.each(['relative', '-o', '/a\0'])('the path %j is refused', async (path) => {
  const { send } = await node();
  for (const method of ['StageVolume', 'UnstageVolume', 'PublishVolume'])
    await expect(send(method, { staging_target_path: path })).rejects.toThrow(/^INVALID_ARGUMENT/);
  for (const method of ['PublishVolume', 'UnpublishVolume'])
    await expect(send(method, { target_path: path })).rejects.toThrow(/^INVALID_ARGUMENT/);
});

test.each(['../kept', '..', 'a/b', ''])('an engine takes no call for the volume %j', (volume) => {
  expect(engineCall.safeParse({ action: 'release', volume }).success).toBe(false);
});

test('a staging that cannot be undone is UNAVAILABLE, and the reason is logged with the volume', async () => {
  const [root, lines] = [scratch(), []];
  const child = (named) => ({ warn: (fields, message) => lines.push({ ...named, ...fields, message }) });
  const stager = new Stager(realSystem({ child }), root);
  // No call can remove a mount point that has a file in it.
  mkdirSync(join(root, 'staged/volume'), { recursive: true });
  writeFileSync(join(root, 'staged/volume/file'), '');
  const staging = { volume: 'v', path: join(root, 'staged'), capability: capability('ext4') };
  await expect(stager.stage(staging)).rejects.toMatchObject({ code: 'Unavailable' });
  expect(lines).toMatchObject([{ volume: 'v', code: 'Failed', message: 'undoing a staging failed' }]);
});

test.each([
  [undefined, 'the container nbd of .* has not run'],
  ['the kernel has no nbd driver', 'the kernel has no nbd driver'],
  ['', 'engine is of an earlier release'],
])('a volume that insists on the nbd driver is refused and let go where the attacher says %j', async (said, reason) => {
  const { send, run, asked } = await node();
  if (said !== undefined) writeFileSync(join(run, 'nbd-driver'), said);
  const staged = send('StageVolume', { volume_context: { attach: 'nbd', 'csi.storage.k8s.io/other': 'x' } });
  await expect(staged).rejects.toThrow(RegExp(`^FAILED_PRECONDITION.*must have the nbd driver, but .*${reason}`));
  expect(asked.at(-1).action).toBe('release');
});
