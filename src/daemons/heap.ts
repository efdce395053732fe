// How agents and engines keep their memory near what they use.
import { constants, PerformanceObserver, type PerformanceEntry } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { sum } from '../system/collections.js';
import { syscalls } from '../system/native.js';

const TRIM_EVERY_MS = 5000;
/** By default V8 lets a busy process's garbage grow to four times its live heap. */
const GROWTH_PERCENT = 60;
/** A small heap may grow by this much instead. Young objects and buffers count too, and would cause several full collections a second. */
const HEADROOM_BYTES = 64 << 20;

const isFullCollection = (entry: PerformanceEntry & { detail?: { kind: number } }) =>
  entry.detail?.kind === constants.NODE_PERFORMANCE_GC_MAJOR;

/** The growth is one setting for all threads, so each notes here what it would like, and the least counts. */
export interface Growths {
  readonly percents: Int32Array;
  readonly own: number;
}

function tuneCollector({ percents, own }: Growths): void {
  const setGrowth = () => {
    const old = getHeapSpaceStatistics().filter(({ space_name: name }) => !name.startsWith('new_'));
    const percent = (100 * HEADROOM_BYTES) / sum(old.map((space) => space.space_used_size));
    percents[own] = Math.max(GROWTH_PERCENT, Math.round(percent));
    setFlagsFromString(`--heap-growing-percent=${Math.min(...percents.filter(Boolean))}`);
  };
  setGrowth();
  new PerformanceObserver((list) => {
    if (list.getEntries().some(isFullCollection)) setGrowth();
  }).observe({ entryTypes: ['gc'] });
  // On a busy node, the event loop would wait for helper threads that have no core.
  setFlagsFromString('--no-parallel-scavenge');
  // Or the code of whatever runs once a minute would be compiled again each time.
  setFlagsFromString('--no-flush-bytecode');
}

/** glibc would also keep the pages of the worst backlog that there has been. */
export function keepHeapSmall(growths: Growths = { percents: new Int32Array(1), own: 0 }): void {
  tuneCollector(growths);
  syscalls.keepFreedMemory();
  setInterval(() => syscalls.trimHeap(), TRIM_EVERY_MS).unref();
}
