// What the leading controller exports: the status of each pool and volume.
import type { ResourceCache } from '../../controller/resource-cache.js';
import type { PoolStatus } from '../../crds/pool-status.js';
import { isPaused, type Pool } from '../../crds/pool.js';
import { millisecondsOf } from '../../crds/units.js';
import type { VolumeResource } from '../../crds/volume.js';
import { isVisible, sizeBytesOf } from '../../volume/provision.js';
import { Metrics, type Sample } from './registry.js';

const OF_POOL: [name: string, help: string, read: (status: PoolStatus, pool: Pool) => Sample[1]][] = [
  ['unilrc_pool_missing_blocks', 'Blocks that are lost or out of reach.', (status) => status.missingBlocks],
  [
    'unilrc_pool_missing_journal_copies',
    'Journal members that are lost or out of reach.',
    (status) => status.missingJournalCopies,
  ],
  ['unilrc_pool_survives_nodes', 'Any this many more nodes may fail.', (status) => status.survives?.nodes],
  ['unilrc_pool_survives_zones', '1 if any one more zone may fail.', (status) => status.survives?.zones],
  ['unilrc_pool_capacity_bytes', 'Data that fits on the empty disks.', (status) => status.capacityBytes],
  ['unilrc_pool_free_bytes', 'Data that still fits.', (status) => status.freeBytes],
  ['unilrc_pool_provisioned_bytes', "The sum of its volumes' sizes.", (status) => status.space?.provisionedBytes],
  ['unilrc_pool_raw_per_logical_ratio', "Disk for each byte of its volumes' data.", (status) => status.space?.ratio],
  ['unilrc_pool_down_disks', 'Disks that no live agent has.', (status) => status.down?.length],
  ['unilrc_pool_affected', 'Volumes and files that lack blocks.', (status) => status.affectedCount],
  ['unilrc_pool_rebuild_left_blocks', 'Blocks yet to be rebuilt or moved.', (status) => status.rebuild?.leftBlocks],
  ['unilrc_pool_rebuild_stuck_blocks', 'Those that cannot be for now.', (status) => status.rebuild?.stuckBlocks],
  [
    'unilrc_pool_held_drains',
    'Cordoned nodes that may not go yet.',
    ({ drains }) => drains?.filter(({ phase }) => phase === 'Held').length,
  ],
  ['unilrc_pool_paused', '1 while no slot may move.', (_, pool) => isPaused(pool)],
  [
    'unilrc_pool_scrub_interval_seconds',
    '0 if scrubs are off.',
    (_, { spec }) => millisecondsOf(spec.scrub.every) / 1000,
  ],
  [
    'unilrc_pool_scrub_finished_timestamp_seconds',
    "When the oldest of the nodes' last scrubs ended.",
    ({ scrub }) => (scrub?.finished ? Date.parse(scrub.finished) / 1000 : undefined),
  ],
  [
    'unilrc_pool_scrub_inconsistent_stripes',
    'Stripes that the last scrub could not correct.',
    ({ scrub }) => scrub?.inconsistentStripes,
  ],
];

const OF_VOLUME: [name: string, help: string, read: (volume: VolumeResource) => Sample[1]][] = [
  ['unilrc_volume_size_bytes', 'Its size.', sizeBytesOf],
  ['unilrc_volume_used_bytes', 'About how much of it holds data.', ({ status }) => status?.usedBytes],
  ['unilrc_volume_journal_bytes', 'Flushed bytes that are not in a stripe yet.', ({ status }) => status?.journalBytes],
  ['unilrc_volume_logical_bytes', 'Its own data, as it was written.', ({ status }) => status?.space?.logicalBytes],
  ['unilrc_volume_compressed_bytes', 'That data as it is stored.', ({ status }) => status?.space?.compressedBytes],
  ['unilrc_volume_snapshot_bytes', 'What only its snapshots hold.', ({ status }) => status?.space?.snapshotBytes],
  ['unilrc_volume_garbage_bytes', 'What compaction has yet to free.', ({ status }) => status?.space?.garbageBytes],
  ['unilrc_volume_raw_bytes', 'What it takes on the disks.', ({ status }) => status?.space?.rawBytes],
];

/** `leading` gives nothing in a controller that is not the leader. */
export function controllerMetrics(leading: () => ResourceCache | undefined): Metrics {
  const metrics = new Metrics();
  const pools = () => [...(leading()?.pools.items ?? [])];
  const volumes = () => [...(leading()?.volumes.items.values() ?? [])].filter(isVisible);
  metrics.gauge('unilrc_controller_leader', '1 in the controller that leads.', [], () => [[{}, !!leading()]]);
  metrics.gauge('unilrc_pool_health', '1 for the health that the pool has.', ['pool', 'health'], () =>
    pools().flatMap(([pool, { status }]) =>
      ['Healthy', 'Degraded', 'Unavailable'].map((health): Sample => [
        { pool, health },
        status?.health && status.health === health,
      ]),
    ),
  );
  metrics.gauge('unilrc_pool_condition', '1 if the condition holds.', ['pool', 'condition'], () =>
    pools().flatMap(([pool, { status }]) =>
      (status?.conditions ?? []).map(({ type, status: holds }): Sample => [
        { pool, condition: type },
        holds === 'True',
      ]),
    ),
  );
  metrics.gauge(
    'unilrc_pool_slow',
    '1 for a node, or one of its disks, that is far slower than its peers.',
    ['pool', 'node', 'disk'],
    () =>
      pools().flatMap(([pool, { status }]) => {
        const slow = status?.slow ?? [];
        const nodes = leading()?.placements.items.get(pool)?.spec.nodes ?? [];
        const quick = nodes.filter(({ name }) => !slow.some(({ node, disk }) => node === name && !disk));
        return [
          ...slow.map(({ node, disk = '' }): Sample => [{ pool, node, disk }, 1]),
          ...quick.map(({ name }): Sample => [{ pool, node: name, disk: '' }, 0]),
        ];
      }),
  );
  metrics.gauge('unilrc_clock_offset_seconds', 'How far ahead each wrong clock is.', ['role', 'name'], () => {
    const wrong = leading()?.wrongClocks();
    if (wrong?.length === 0) return [[{ role: '', name: '' }, 0]];
    return (wrong ?? []).map(({ role, name, offsetMs }) => [{ role, name }, Math.round(offsetMs / 1000)]);
  });
  for (const [name, help, read] of OF_POOL)
    metrics.gauge(name, help, ['pool'], () =>
      pools().map(([pool, resource]) => [{ pool }, read(resource.status ?? {}, resource)]),
    );
  for (const [name, help, read] of OF_VOLUME)
    metrics.gauge(name, help, ['pool', 'volume'], () =>
      volumes().map((volume) => [{ pool: volume.spec.pool, volume: volume.metadata.name }, read(volume)]),
    );
  return metrics;
}
