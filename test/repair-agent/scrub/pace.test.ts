import { expect, test } from 'vitest';
import { bytesPerSecondFor, rateNeededBy } from '../../../src/repair-agent/scrub/pace.js';

const [MIB, DAY_MS] = [2 ** 20, 86_400_000];
const STRIPES = 1000;

/** A pass over stripes of these sizes, in a period of a week. */
function pass(sizes, limit) {
  const progress = { everyMs: 7 * DAY_MS, elapsedMs: 0, checkedBytes: 0, doneStripes: 0, leftStripes: sizes.length };
  let needed;
  for (const bytes of sizes) {
    progress.elapsedMs += (1000 * bytes) / bytesPerSecondFor(progress, limit);
    progress.checkedBytes += bytes;
    progress.doneStripes++;
    progress.leftStripes--;
    needed ??= rateNeededBy(progress, limit);
  }
  return { days: progress.elapsedMs / DAY_MS, needed };
}

const evenly = (bytes) => Array(STRIPES).fill(bytes / STRIPES);

test.each([4e12, 20e12, 80e12])('%d bytes take four fifths of the period', (bytes) => {
  expect(pass(evenly(bytes), 200 * MIB)).toEqual({ days: expect.closeTo(5.6, 1), needed: undefined });
});

test('a pass that meets its short stripes first still ends within its period', () => {
  const sizes = [...Array(STRIPES / 2).fill(1e9), ...Array(STRIPES / 2).fill(39e9)];
  expect(pass(sizes, 200 * MIB)).toMatchObject({ days: expect.toSatisfy((days) => days < 7), needed: undefined });
});

test('a small pool is done early', () => expect(pass(evenly(1e10), 200 * MIB).days).toBeLessThan(0.05));

test('a limit that is too low is kept, and the rate that it names is enough', () => {
  const { days, needed } = pass(evenly(20e12), 20 * MIB);
  expect([days, needed]).toEqual([expect.closeTo(11, 0), 64 * MIB]);
  expect(pass(evenly(20e12), needed).needed).toBeUndefined();
});
