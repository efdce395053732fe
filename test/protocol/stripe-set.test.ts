// Sets of stripes, and of deleted ids, beside plain sets.
import { expect, test } from 'vitest';
import { StripeSet, stripeSet } from '../../src/protocol/stripe-set.js';
import { idIn, Tombstones } from '../../src/protocol/tombstones.js';
import { range } from '../../src/system/collections.js';
import { seeded } from '../support/seeded.js';

const RUNS = ['1', '2', '3'].map((digit) => digit.repeat(24));
const nameOf = (run, seq) => run[0] + String(seq).padStart(6, '0');
const namesIn = (ranges) =>
  [...ranges].flatMap(({ run, start, end }) => range(end - start).map((i) => nameOf(run, start + i)));

/** Most bounds are near the ends of sections. */
function someRanges(random) {
  const seq = () => Math.max(0, 4096 * random.below(3) + random.below(random.pick([5, 4096])) - 2);
  return range(random.below(8)).map(() => {
    const start = seq();
    return { run: random.pick(RUNS), start, end: start + random.below(random.pick([4, 5000])) };
  });
}

test.each(range(4))('sets of stripes agree with plain sets (seed %i)', (seed) => {
  const random = seeded(seed);
  for (let round = 0; round < 25; round++) {
    const [some, others] = [someRanges(random), someRanges(random)];
    const [a, b] = [StripeSet.of(some), StripeSet.of(others)];
    const [inA, inB] = [new Set(namesIn(some)), new Set(namesIn(others))];
    const all = [...new Set([...inA, ...inB])].sort();
    const expectStripes = (set, isIn) => expect(namesIn(set.ranges()).join()).toBe(all.filter(isIn).join());
    expectStripes(a.union(b), () => true);
    expectStripes(a.minus(b), (name) => !inB.has(name));
    expectStripes(a.intersect(b), (name) => inA.has(name) && inB.has(name));
    expectStripes(a.differences(b), (name) => inA.has(name) !== inB.has(name));
    expectStripes(a.union(b).differences(a), (name) => !inA.has(name));
    for (const copy of [StripeSet.decode(a.encode()), stripeSet.parse(JSON.parse(JSON.stringify(a)))])
      expectStripes(copy, (name) => inA.has(name));
    expect(a.count()).toBe(inA.size);
    for (const each of others.filter(({ start, end }) => start < end)) {
      expect(a.hasAny(each)).toBe(namesIn([each]).some((name) => inA.has(name)));
      expectStripes(
        a.before({ run: each.run, seq: each.start }),
        (name) => inA.has(name) && name < nameOf(each.run, each.start),
      );
    }
  }
});

test('an encoded set that is cut short, or out of order, is refused', () => {
  const bytes = StripeSet.of(RUNS.map((run) => ({ run, start: 1, end: 3 }))).encode();
  for (const spoilt of [bytes.subarray(0, 21), bytes.subarray(0, 30), Buffer.concat([bytes, bytes])])
    expect(() => StripeSet.decode(spoilt)).toThrow('malformed');
});

test('tombstones merge, and have one digest in whatever order they came', () => {
  const random = seeded(1);
  const series = 'ab'.repeat(8);
  const counts = range(300).filter((count) => count % 100 !== 50);
  const [one, other] = range(2).map(() => {
    const tombstones = new Tombstones();
    for (const count of random.sample(counts, counts.length))
      expect(tombstones.add([series, count, count + 1])).toBe(true);
    return tombstones;
  });
  expect(one.rangesIn().map(([, start]) => start)).toEqual([0, 51, 151, 251]);
  expect(range(302).filter((count) => !one.has(idIn(series, count)))).toEqual([50, 150, 250, 300, 301]);
  expect([one.hash, one.add([series, 60, 70])]).toEqual([other.hash, false]);
  one.add([series, 50, 51]);
  expect(one.hash).not.toBe(other.hash);
});
