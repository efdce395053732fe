// The simulation cuts the power under the portable steps. Linux takes the same ones in native code.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { launch } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

async function traced(root, ...faults) {
  const script = `
    import { replaceFile } from './src/system/durable.ts';
    import { realFiles } from './src/system/files.ts';
    await replaceFile(realFiles, process.argv[1], [Buffer.from('new '), Buffer.from('content')]);`;
  const paths = [root, join(root, 'file'), join(root, 'file.new')].map((path) => `--trace-path=${path}`);
  const node = [process.execPath, '--import=tsx', '--input-type=module', '-e', script, join(root, 'file')];
  const { stderr } = await launch('strace', [
    '-fqq',
    '--trace=write,fdatasync,fsync,/^rename',
    ...paths,
    ...faults,
    ...node,
  ]).done;
  return { stderr, calls: [...stderr.matchAll(/\] (write|fdatasync|fsync|rename)\w*\(/g)].map(([, name]) => name) };
}

test('a file is synced before it is renamed, and its directory after; a failed sync keeps the old one', async () => {
  const root = scratch();
  expect((await traced(root)).calls).toEqual(['write', 'write', 'fdatasync', 'rename', 'fsync']);
  const { calls, stderr } = await traced(root, '--inject=fdatasync:error=ENOSPC');
  expect([calls, stderr]).toEqual([['write', 'write', 'fdatasync'], expect.stringContaining("code: 'NoSpace'")]);
  expect(readFileSync(join(root, 'file'), 'utf8')).toBe('new content');
});
