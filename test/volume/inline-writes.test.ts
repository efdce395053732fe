import { expect, test } from 'vitest';
import { InlineWrites } from '../../src/volume/write/inline-writes.js';

test('a disk that stalls each write takes a fiftieth of the event loop, and gets it all back once it is quick', () => {
  const [inline, clock] = [new InlineWrites(), { nowMs: 0, now: () => clock.nowMs }];
  const triesIn = (forMs, stallMs, bytes = 4096) => {
    const file = { writeCached: () => ((clock.nowMs += stallMs), true) };
    let made = 0;
    for (const endMs = clock.nowMs + forMs; clock.nowMs < endMs; clock.nowMs++)
      made += Number(inline.tryWrite(clock, file, [], 0, bytes));
    return made;
  };
  expect(triesIn(102_000, 100)).toBe(20);
  expect([triesIn(1000, 0), triesIn(1000, 0, 1 << 20)]).toEqual([1000, 0]);
});
