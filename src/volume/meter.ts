// What an engine measures. daemons/metrics/engine.ts turns it into metrics.
import type { TrafficPurpose } from '../crds/traffic.js';

/**
 * How a run began: on a released or new volume, from an owner that had not released it, or from this node's last run.
 */
export type StartKind = 'open' | 'takeover' | 'resume';

export type Operation = 'read' | 'write' | 'zero' | 'flush';

/** One for the whole process, so that its totals outlast a run. `volume` is the volume's name. */
export interface Meter {
  started(volume: string, kind: StartKind): void;
  served(volume: string, operation: Operation, durationMs: number): void;
  checkpointed(volume: string, durationMs: number): void;
  compacted(volume: string, rewrittenBytes: number, durationMs: number): void;
  /** Writes were held back so that compaction could keep up. */
  throttled(volume: string, durationMs: number): void;
  crossedZones(volume: string, purpose: TrafficPurpose, bytes: number): void;
  changedJournalMembers(volume: string): void;
  /** The volume has left this node. */
  forget(volume: string): void;
}
