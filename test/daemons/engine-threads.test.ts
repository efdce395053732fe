import { expect, test } from 'vitest';
import { threadCountFor } from '../../src/daemons/engine-threads.js';

test('an engine has a thread for each 512 MiB, up to the cores, and refuses more than its memory allows', () => {
  const count = (mib, cores, threads) => threadCountFor({ memory: mib * 2 ** 20, threads }, cores);
  expect([count(256, 8), count(1023, 8), count(2048, 8), count(2048, 2), count(512, 1, 2)]).toEqual([1, 1, 4, 2, 2]);
  expect(() => count(512, 8, 3)).toThrow(/at least 768.* for 3 threads, and is 512/);
  expect(() => count(255, 8)).toThrow(/at least 256/);
});
