// How agents and engines keep their memory near what they use.
import { setFlagsFromString } from 'node:v8';
import { syscalls } from '../system/native.js';

const TRIM_EVERY_MS = 5000;

/** By default V8 lets a busy process's garbage grow to four times its live heap. */
export function tuneCollector(): void {
  setFlagsFromString('--heap-growing-percent=60');
  // On a busy node, the event loop would wait for helper threads that have no core.
  setFlagsFromString('--no-parallel-scavenge');
}

/** For an engine, where glibc would also keep the pages of the worst backlog that there has been. */
export function keepHeapSmall(): void {
  tuneCollector();
  setInterval(() => syscalls.trimHeap(), TRIM_EVERY_MS).unref();
}
