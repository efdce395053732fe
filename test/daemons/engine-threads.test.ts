import { expect, test } from 'vitest';
import { threadCountFor, watchThreads } from '../../src/daemons/engine-threads.js';

test('an engine has a thread for each 512 MiB, up to the cores, and refuses more than its memory allows', () => {
  const count = (mib, cores, threads) => threadCountFor({ memory: mib * 2 ** 20, threads }, cores);
  expect([count(256, 8), count(1023, 8), count(2048, 8), count(2048, 2), count(512, 1, 2)]).toEqual([1, 1, 4, 2, 2]);
  expect(() => count(512, 8, 3)).toThrow(/at least 768.* for 3 threads, and is 512/);
  expect(() => count(255, 8)).toThrow(/at least 256/);
});

test('a thread that has not answered for ten beats counts as stuck, until it does', async () => {
  let beat, answer;
  const clock = { after: (_, call) => (beat = call) };
  const isAlive = watchThreads(clock, [
    { ping: async () => {} },
    { ping: () => new Promise((resolve) => (answer = resolve)) },
  ]);
  const after = async (beats) => {
    for (; beats > 0; beats--) await Promise.resolve().then(() => beat());
    return isAlive();
  };
  expect([await after(9), await after(1)]).toEqual([true, false]);
  answer();
  expect(await after(1)).toBe(true);
});
