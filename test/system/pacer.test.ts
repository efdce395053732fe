import { expect, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { pacer } from '../../src/system/pacer.js';

test('steps that run side by side get one slice of time between them in each turn', async () => {
  let [nowMs, workers] = [0, 16];
  const timers = [];
  const pace = pacer({ now: () => nowMs, after: (_, fire) => (timers.push(fire), () => undefined) });
  const work = async () => {
    for (let step = 0; step < 10; step++) {
      await pace();
      nowMs += 0.25;
    }
    workers--;
  };
  range(workers).forEach(work);
  await new Promise(setImmediate);
  const turnsMs = [];
  while (workers > 0) {
    const startMs = nowMs;
    for (const fire of timers.splice(0)) await new Promise((resolve) => (fire(), setImmediate(resolve)));
    turnsMs.push(nowMs - startMs);
  }
  // A slice, and a step of each.
  expect([nowMs, Math.max(...turnsMs) <= 3 + 16 * 0.25]).toEqual([40, true]);
});
