// Starts an engine's other threads. Each has an equal part of the memory, and its own watches, connections and volumes.
import { availableParallelism } from 'node:os';
import { MessageChannel, Worker, type MessagePort } from 'node:worker_threads';
import type { HostConfig } from '../csi/engine-host/attachment.js';
import type { EngineThread } from '../csi/engine-host/engines.js';
import { Fault } from '../system/fault.js';
import { inBytes } from '../system/format.js';
import type { OwnerToken } from '../system/ids.js';
import { inPackage } from '../system/native.js';
import { ThreadCalls } from '../system/thread-calls.js';
import { LEAST_BUDGET_BYTES } from '../volume/memory-budget.js';
import type { TenureLease } from '../volume/ownership/engine-lease.js';
import type { Identity } from '../wire/tls.js';
import type { EngineFlags } from './engine.js';
import type { Snapshot } from './metrics/registry.js';
import type { ClusterFlags } from './role.js';

/** By default there is a thread for each core that can have this much. */
const USUAL_BUDGET_BYTES = 512 << 20;

export interface ThreadTerms {
  readonly clusterFlags: ClusterFlags;
  /** With the thread's own part of the memory. */
  readonly flags: EngineFlags;
  readonly runDir: string;
  readonly state: HostConfig['options']['state'];
  readonly identity: Identity;
}

export type ThreadData = ThreadTerms & { readonly port: MessagePort };

export type OtherThread = EngineThread & { readonly metrics: () => Promise<Snapshot> };

/** What the other threads ask of the first. A hold's number is its thread's own. */
export interface FirstThread {
  readonly hold: (number: number, token: OwnerToken) => Promise<void>;
  readonly drop: (number: number) => Promise<void>;
}

export function threadCountFor(
  { memory, threads }: Pick<EngineFlags, 'memory' | 'threads'>,
  cores = availableParallelism(),
): number {
  const count = threads ?? Math.max(1, Math.min(cores, Math.floor(memory / USUAL_BUDGET_BYTES)));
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
    metrics: () => calls.call('metrics'),
  };
}
