import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { syncTree } from '../../src/system/durable.js';
import { Fault } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { scratch } from '../support/scratch.js';

test('syncing a tree passes over a stray file, and fails where a directory cannot be listed', async () => {
  const [root, { files }, synced] = [scratch(), realSystem(), []];
  mkdirSync(join(root, 'a/b'), { recursive: true });
  writeFileSync(join(root, 'stray'), '');
  const syncDirectory = (path) => (synced.push(path), files.syncDirectory(path));
  await syncTree({ ...files, syncDirectory }, root, 2);
  expect(synced).toEqual(expect.arrayContaining([join(root, 'a/b'), join(root, 'a'), root]));

  const list = (path) => (path === root ? files.list(path) : Promise.reject(new Fault('Failed', 'EIO: i/o error')));
  await expect(syncTree({ ...files, list }, root, 2)).rejects.toThrow('EIO');
});
