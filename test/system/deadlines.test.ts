import { expect, test } from 'vitest';
import { Deadlines } from '../../src/system/deadlines.js';

function withClock(earlyMs = 0) {
  const clock = { nowMs: 0, timers: new Set(), made: 0, now: () => clock.nowMs };
  clock.after = (ms, call) => {
    const timer = { atMs: clock.nowMs + ms - earlyMs, call };
    clock.made++;
    clock.timers.add(timer);
    return () => clock.timers.delete(timer);
  };
  const runOut = () => {
    for (let next; (next = [...clock.timers].sort((a, b) => a.atMs - b.atMs)[0]); next.call()) {
      clock.timers.delete(next);
      clock.nowMs = next.atMs;
    }
  };
  return { clock, runOut, deadlines: new Deadlines(clock) };
}

test.each([0, 0.5])('each deadline comes at its own time, from a clock that is %d ms early', (earlyMs) => {
  const { clock, runOut, deadlines } = withClock(earlyMs);
  const calls = [];
  for (const ms of [30, 10, 20, 10]) deadlines.after(ms, () => calls.push([ms, clock.nowMs + earlyMs]));
  runOut();
  expect(calls).toEqual([10, 10, 20, 30].map((ms) => [ms, ms]));
});

test('a thousand that are cancelled take one timer, and a call may cancel or add others', () => {
  const { clock, runOut, deadlines } = withClock();
  const calls = [];
  for (let count = 0; count < 1000; count++) deadlines.after(5, () => calls.push('cancelled'))();
  deadlines.after(5, () => {
    cancel();
    deadlines.after(1, () => calls.push('added'));
  });
  const cancel = deadlines.after(5, () => calls.push('cancelled late'));
  expect(clock.made).toBe(1);
  runOut();
  expect(calls).toEqual(['added']);
});
