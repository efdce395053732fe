// The invariants that a live list is held to before it is published.
import { expect, test } from 'vitest';
import { publish } from '../../src/pool/lists/publish.js';
import { liveList, versionOf } from '../../src/protocol/live-list.js';

const [owner, run, laterRun] = ['a', 'b', 'c'].map((digit) => digit.repeat(24));
const listWith = (bounds) => ({
  owner,
  version: versionOf(run, 1),
  watermark: { run, seq: 4 },
  live: { [run]: bounds },
});

test('a list may name a stripe that was finished ahead of the watermark', () => {
  expect(liveList.parse(listWith([0, 4, 5, 6])).live.has({ run, seq: 5 })).toBe(true);
});

test.each([
  ['a range with no end', [0, 2, 3]],
  ['ranges out of order', [3, 4, 0, 2]],
  ['ranges that overlap', [0, 3, 2, 4]],
])('a list with %s is refused', (_, bounds) => {
  expect(liveList.safeParse(listWith(bounds)).success).toBe(false);
});

test("a list with a later run's watermark reaches no agent", async () => {
  const list = liveList.parse({ ...listWith([0, 4]), watermark: { run: laterRun, seq: 0 } });
  await expect(publish(undefined, list)).rejects.toThrow('broken invariant');
});

test.each([-1, 0.5, 2 ** 48])('a version cannot have the count %d, which would sort out of turn', (count) => {
  expect(() => versionOf(run, count)).toThrow('broken invariant');
});
