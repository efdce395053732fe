// Keeps long work whose reads are all cached from holding up the event loop.
import { sleep, type Clock } from './clock.js';

const SLICE_MS = 3;

/** Await it between the steps of the work. It lets other work run, once a slice of time has passed. */
export type Pace = () => Promise<void> | undefined;

export function pacer(clock: Clock): Pace {
  let pausedAtMs = clock.now();
  // Steps that run side by side share a pause. With one each, they would get a slice each before any I/O is looked at.
  let pause: Promise<void> | undefined;
  const resume = () => void ([pausedAtMs, pause] = [clock.now(), undefined]);
  return () => (clock.now() - pausedAtMs < SLICE_MS ? undefined : (pause ??= sleep(clock, 0).then(resume)));
}
