// The paper's benchmark at its smallest. Only bytes are asserted, and no time.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { STRIPES } from '../../bench/paper/settings.js';
import { compare } from '../../src/analysis/metrics.js';
import { succeed } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

test('every family runs on real agents, and the kernel counts between zones what analyze says', async () => {
  const out = scratch();
  const tables = await succeed('bench/paper/run.sh', ['--zones=3', '--runs=1', '--requests=10', `--out=${out}`]);
  expect(tables).toMatch(/6. Objects, degraded/);
  expect(tables).not.toMatch(/NaN|undefined/);
  expect(readdirSync(out).filter((name) => name.endsWith('.svg'))).toHaveLength(8);
  const { codes } = JSON.parse(readFileSync(join(out, 'results.json'), 'utf8'));
  for (const { family, carc } of compare({ zones: 3, scale: 1, zonesPerGroup: 1 })) {
    const blocks = codes.find((each) => each.family === family).nodeRecovery[0].sentBlocks / STRIPES;
    expect([family, blocks >= carc, blocks < 1.15 * carc + 0.01]).toEqual([family, true, true]);
  }
});
