// A quick, fixed set of seeds. `npm run simulate` runs any others.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { BUGS, planted } from './bugs.js';
import { DISTURBANCES, LOSSES, OUTAGES } from './faults.js';
import { runHistory } from './history.js';

/** Any change to the source changes the histories, so it goes on past `leastSeeds` until each wanted thing has happened. */
async function expectHistoriesWith(wanted, leastSeeds, options) {
  const unseen = new Set(wanted);
  for (let seed = 0; seed < leastSeeds || (unseen.size > 0 && seed < 4 * leastSeeds); seed++) {
    const { counts } = await runHistory(seed, options).catch((cause) => {
      throw new Error(`seed ${seed} failed`, { cause });
    });
    for (const what of Object.keys(counts)) unseen.delete(what);
  }
  expect([...unseen]).toEqual([]);
}

test('under every kind of fault nothing is lost, the pool becomes whole, and nothing is leaked', async () => {
  const rarer = ['owner: steal', 'losses during repair', 'zones lost with the API server', 'faults during a migration'];
  const faults = [...Object.keys({ ...OUTAGES, ...LOSSES, ...DISTURBANCES }), ...rarer];
  await expectHistoriesWith(faults, 24);
}, 600_000);

// Seeds that found a fault. A change to the source can change a history, so each fault has a test of its own too.
test.each([36, 49, 349, 483, 970, 2127])('seed %i still passes', (seed) => runHistory(seed));

test('past the limit there are errors, and never wrong bytes', async () => {
  const outcomes = ['pages read past the limit', 'pages refused past the limit', 'objects refused past the limit'];
  await expectHistoriesWith(outcomes, 16, { pastLimit: true });
}, 600_000);

test('a seed replays its history', async () => {
  const [first, second] = [await runHistory(1), await runHistory(1)];
  expect(first.logs.length).toBeGreaterThan(10);
  expect([second.logs, second.counts, second.nowMs]).toEqual([first.logs, first.counts, first.nowMs]);
});

test.each(Object.entries(BUGS))('the bug still has its place in the source: %s', (_, changes) => {
  for (const change of changes) {
    const source = readFileSync(`src/${change[0]}`, 'utf8');
    expect(planted(source, change)).not.toBe(source);
  }
});
