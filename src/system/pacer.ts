// Keeps long work whose reads are all cached from holding up the event loop.
import { sleep, type Clock } from './clock.js';

const SLICE_MS = 3;

/** Await it between the steps of the work. It lets other work run, once a slice of time has passed. */
export type Pace = () => Promise<void> | undefined;

export function pacer(clock: Clock): Pace {
  let pausedAtMs = clock.now();
  const resume = () => void (pausedAtMs = clock.now());
  return () => (clock.now() - pausedAtMs < SLICE_MS ? undefined : sleep(clock, 0).then(resume));
}
