// The tests that lean hardest on the addon, run again in a copy of the tree whose addon is built with ASan and UBSan.
import { cpSync, existsSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { succeed } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

const SUITES = [
  'test/codec/kernels.test.ts',
  'test/volume/frames/packer.test.ts',
  'test/wire/',
  'test/fuzz/wire.test.ts',
  'test/fuzz/nbd.test.ts',
  'test/nbd/server.test.ts',
  'test/repair-agent/blocks/block-store.test.ts',
  'test/repair-agent/containers/container-store.test.ts',
  'test/objects/objects.test.ts',
];

test('the addon is clean under ASan and UBSan', async () => {
  // vitest says nothing of a filter that matches no file, so a suite that moved would drop out unseen.
  expect(SUITES.filter((path) => !existsSync(path))).toEqual([]);
  const cwd = scratch();
  for (const name of ['native', 'scripts', 'src', 'bench', 'test', 'package.json', 'tsconfig.json', 'vitest.config.ts'])
    cpSync(name, join(cwd, name), { recursive: true });
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'));
  const CXXFLAGS = '-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all';
  await succeed('node', ['scripts/build-addon.js'], { cwd, env: { ...process.env, CXXFLAGS } });
  expect(await succeed('nm', ['-D', 'build/unilrc.node'], { cwd })).toMatch(/__asan_report_load[^]*__ubsan_handle/);

  // ASan must come first, and finds the function that throws exceptions only if that is loaded with it.
  const paths = await Promise.all(
    ['libasan.so', 'libstdc++.so'].map((name) => succeed('c++', [`-print-file-name=${name}`])),
  );
  const LD_PRELOAD = paths.map((path) => path.trim()).join(' ');
  const env = { PATH: process.env.PATH, NO_COLOR: '1', LD_PRELOAD, ASAN_OPTIONS: 'detect_leaks=0' };
  const args = ['node_modules/vitest/vitest.mjs', 'run', '--project', 'unit', '--maxWorkers', '2', ...SUITES];
  expect(await succeed('node', args, { cwd, env })).toMatch(/^[1-9]\d+ passed, 0 failed/m);
});
