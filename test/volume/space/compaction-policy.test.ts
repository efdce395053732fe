import { expect, test } from 'vitest';
import { range } from '../../../src/system/collections.js';
import { chooseThinned, GARBAGE_LIMITS, needOf } from '../../../src/volume/space/compaction-policy.js';

const GIB = 2 ** 30;
const need = (share, more) =>
  needOf({ liveBytes: 100 * GIB, garbageBytes: share * 100 * GIB, poolFill: 0, ...more }, GARBAGE_LIMITS);

test('garbage that a busy volume may keep is freed at rest, and as the pool fills', () => {
  const excesses = [{}, { poolFill: 0.88 }, { poolFill: 0.95 }, { isPoolFull: true }].map(
    (more) => need(0.1, more).excessBytes,
  );
  expect(excesses[0]).toBe(0);
  expect(excesses).toEqual([...new Set(excesses)].sort((a, b) => a - b));
  expect(need(0.1, { isAtRest: true })).toMatchObject({
    excessBytes: expect.toSatisfy((bytes) => bytes > 0),
    urgency: 0,
  });
});

test('as garbage grows, compaction first stops yielding, and then the writer is slowed, both by degrees', () => {
  const needs = range(400).map((step) => need(step / 1000));
  expect([needs[0], needs.at(-1)]).toMatchObject([
    { urgency: 0, pressure: 0 },
    { urgency: 1, pressure: expect.closeTo(3.82, 2) },
  ]);
  for (const [index, { urgency, pressure }] of needs.slice(1).entries()) {
    expect(urgency - needs[index].urgency).toSatisfy((step) => step >= 0 && step < 0.05);
    expect(pressure - needs[index].pressure).toSatisfy((step) => step >= 0 && step < 0.05);
    expect(pressure === 0 || urgency === 1).toBe(true);
  }
});

test('an old segment goes before a young one with more garbage, unless it is urgent', () => {
  const segment = (number, live) => ({ number, live, pages: 100 });
  const candidates = [segment(990, 60), segment(1, 80), segment(2, 99)];
  const chosen = (urgency, excessBytes) =>
    chooseThinned(candidates, { urgency, excessBytes }, { bytes: GIB, pages: 1000 }, 1000).map(({ number }) => number);
  expect([chosen(0, 1), chosen(1, 1), chosen(0, GIB)]).toEqual([[1], [990], [1, 990]]);
});
