// What an engine exports: how long its volumes' operations take, and the work that goes on behind them.
import { TRAFFIC_PURPOSES, trafficOf, type Traffic } from '../../crds/traffic.js';
import { ensure } from '../../system/collections.js';
import type { ReadCache } from '../../volume/cache/read-cache.js';
import type { Meter } from '../../volume/meter.js';
import { Metrics, type Sample } from './registry.js';

interface VolumeTotals {
  compactedBytes: number;
  throttledSeconds: number;
  memberChanges: number;
  readonly crossZoneBytes: Traffic;
}

export function engineMetrics(node: string): { metrics: Metrics; meter: Meter } {
  const metrics = new Metrics({ node });
  const operations = metrics.latency('unilrc_volume_operation_duration_seconds', 'Time that the engine takes.', [
    'volume',
    'operation',
  ]);
  const checkpoints = metrics.latency('unilrc_volume_checkpoint_duration_seconds', 'Time of a checkpoint.', ['volume']);
  const compactions = metrics.latency('unilrc_volume_compaction_duration_seconds', 'Time of a round of compaction.', [
    'volume',
  ]);

  const totals = new Map<string, VolumeTotals>();
  const totalsOf = (volume: string) =>
    ensure(totals, volume, () => ({
      compactedBytes: 0,
      throttledSeconds: 0,
      memberChanges: 0,
      crossZoneBytes: trafficOf([]),
    }));
  const byVolume = (name: string, help: string, field: Exclude<keyof VolumeTotals, 'crossZoneBytes'>) =>
    metrics.counter(name, help, ['volume'], () => [...totals].map(([volume, own]) => [{ volume }, own[field]]));
  byVolume('unilrc_volume_compacted_bytes_total', 'Live data that compaction has rewritten.', 'compactedBytes');
  byVolume(
    'unilrc_volume_throttled_seconds_total',
    'Time that writes were held back for compaction.',
    'throttledSeconds',
  );
  byVolume('unilrc_volume_journal_member_changes_total', "Changes of the journal's members.", 'memberChanges');

  metrics.counter('unilrc_volume_cross_zone_bytes_total', 'Bytes to and from other zones.', ['volume', 'purpose'], () =>
    [...totals].flatMap(([volume, own]) =>
      TRAFFIC_PURPOSES.map((purpose): Sample => [{ volume, purpose }, own.crossZoneBytes[purpose]]),
    ),
  );

  // These have no label for the volume: its series would be born at 1, and so never be seen to increase.
  const starts = { open: 0, takeover: 0, resume: 0 };
  metrics.counter(
    'unilrc_volume_takeovers_total',
    'Volumes taken from an owner that had not released them.',
    [],
    () => [[{}, starts.takeover]],
  );
  metrics.counter('unilrc_volume_resumes_total', "Volumes resumed from this node's local files.", [], () => [
    [{}, starts.resume],
  ]);

  const meter: Meter = {
    started(volume, kind) {
      starts[kind]++;
      // The volume's counters are exported from zero.
      totalsOf(volume);
    },
    served: (volume, operation, durationMs) => operations.observe({ volume, operation }, durationMs / 1000),
    checkpointed: (volume, durationMs) => checkpoints.observe({ volume }, durationMs / 1000),
    compacted(volume, rewrittenBytes, durationMs) {
      totalsOf(volume).compactedBytes += rewrittenBytes;
      compactions.observe({ volume }, durationMs / 1000);
    },
    throttled(volume, durationMs) {
      totalsOf(volume).throttledSeconds += durationMs / 1000;
    },
    crossedZones(volume, purpose, bytes) {
      totalsOf(volume).crossZoneBytes[purpose] += bytes;
    },
    changedJournalMembers(volume) {
      totalsOf(volume).memberChanges++;
    },
    forget(volume) {
      for (const operation of ['read', 'write', 'zero', 'flush']) operations.remove({ volume, operation });
      for (const histogram of [checkpoints, compactions]) histogram.remove({ volume });
      totals.delete(volume);
    },
  };
  return { metrics, meter };
}

export function addCacheMetrics(metrics: Metrics, cache: ReadCache): void {
  metrics.counter('unilrc_read_cache_pages_total', 'Pages that were looked for in the read cache.', ['found'], () =>
    Object.entries(cache.pages).map(([found, pages]) => [{ found }, pages]),
  );
}
