// The fixtures are local pools as released versions left them, less their keys. Never regenerate one.
import { cpSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { ok } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

async function resume(fixture) {
  const dir = scratch();
  cpSync(`test/fixtures/formats/${fixture}`, dir, { recursive: true });
  onTestFinished(() => ok(['local', 'down', dir]));
  await ok(['local', 'up', dir]);
  return dir;
}

test('a stored file of format 1 opens whole, with a zone down too', async () => {
  const dir = await resume('objects-1');
  expect(JSON.parse(await ok(['status', '--local', dir, '-o', 'json']))).toMatchObject({
    stripes: 1,
    missingBlocks: 0,
    repair: { rebuiltBytes: 0 },
  });
  await ok(['local', 'kill', dir, 'zone-1']);
  expect(await ok(['get', 'kept', '-', '--local', dir])).toBe(
    range(3000)
      .map((line) => `${line + 1}\n`)
      .join(''),
  );
});
