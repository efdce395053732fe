// Starts an engine's other threads. Each has an equal part of the memory, and its own watches, connections and volumes.
import { availableParallelism } from 'node:os';
import { MessageChannel, Worker, type MessagePort } from 'node:worker_threads';
import type { HostConfig } from '../csi/engine-host/attachment.js';
import type { EngineThread } from '../csi/engine-host/engines.js';
import type { Clock } from '../system/clock.js';
import { Fault } from '../system/fault.js';
import { inBytes } from '../system/format.js';
import type { OwnerToken } from '../system/ids.js';
import { inPackage } from '../system/native.js';
import { ThreadCalls } from '../system/thread-calls.js';
import { LEAST_BUDGET_BYTES } from '../volume/memory-budget.js';
import type { TenureLease } from '../volume/ownership/engine-lease.js';
import type { Identity } from '../wire/tls.js';
import type { EngineFlags } from './engine-flags.js';
import type { Growths } from './heap.js';
import type { Snapshot } from './metrics/registry.js';
import type { ClusterFlags } from './role.js';

/** By default there is a thread for each core that can have this much. */
const USUAL_BUDGET_BYTES = 512 << 20;

/** A cache on a hung disk holds three of libuv's threads for each, and the chart gives an engine 64. */
const MOST_THREADS = 16;
/** Counted in beats, so that a process that was stopped for a while does not blame its threads. */
const PINGS = { everyMs: 1000, mostUnanswered: 10 };

export interface ThreadTerms {
  readonly clusterFlags: ClusterFlags;
  /** With the thread's own part of the memory. */
  readonly flags: EngineFlags;
  readonly runDir: string;
  readonly state: HostConfig['options']['state'];
  readonly identity: Identity;
  readonly growths: Growths;
}

export type ThreadData = ThreadTerms & { readonly port: MessagePort };

export type OtherThread = EngineThread & {
  readonly metrics: () => Promise<Snapshot>;
  readonly ping: () => Promise<void>;
};

/** What the other threads ask of the first. A hold's number is its thread's own. */
export interface FirstThread {
  readonly hold: (number: number, token: OwnerToken) => Promise<void>;
  readonly drop: (number: number) => Promise<void>;
}

export function threadCountFor(
  { memory, threads }: Pick<EngineFlags, 'memory' | 'threads'>,
  cores = availableParallelism(),
): number {
  const count = threads ?? Math.max(1, Math.min(cores, MOST_THREADS, Math.floor(memory / USUAL_BUDGET_BYTES)));
  if (memory >= count * LEAST_BUDGET_BYTES) return count;
  const least = inBytes(count * LEAST_BUDGET_BYTES) + (count > 1 ? ` for ${count} threads` : '');
  throw new Fault('Invalid', `--memory must be at least ${least}, and is ${inBytes(memory)}`);
}

/** `leaseOf` is first called when a volume is opened. An error on the thread ends the process, and the next resumes all. */
export function startThread(terms: ThreadTerms, leaseOf: () => TenureLease): OtherThread {
  const { port1, port2: port } = new MessageChannel();
  new Worker(inPackage('dist/cli/engine-thread.js'), {
    workerData: { ...terms, port } satisfies ThreadData,
    transferList: [port],
  });
  const holds = new Map<number, AbortController>();
  const calls = new ThreadCalls<OtherThread>(port1, {
    hold(number, token) {
      const held = new AbortController();
      holds.set(number, held);
      leaseOf().hold(token, held.signal);
      return Promise.resolve();
    },
    drop(number) {
      holds.get(number)?.abort();
      holds.delete(number);
      return Promise.resolve();
    },
  } satisfies FirstThread);
  return {
    resume: (...args) => calls.call('resume', ...args),
    perform: (call) => calls.call('perform', call),
    flush: () => calls.call('flush'),
    ping: () => calls.call('ping'),
    metrics: () => calls.call('metrics'),
  };
}

/** The result says whether each thread's event loop still turns. */
export function watchThreads(clock: Clock, threads: readonly Pick<OtherThread, 'ping'>[]): () => boolean {
  const watched = threads.map((thread) => ({ thread, silentBeats: 0 }));
  const beat = () => {
    for (const each of watched)
      if (each.silentBeats++ === 0) void each.thread.ping().then(() => (each.silentBeats = 0));
    clock.after(PINGS.everyMs, beat);
  };
  if (watched.length > 0) beat();
  return () => watched.every(({ silentBeats }) => silentBeats <= PINGS.mostUnanswered);
}
