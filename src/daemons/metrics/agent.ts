// The agent's Prometheus metrics: its disks, its repairs and scrubs, and its request latency.
import { APPEND } from '../../protocol/journal-methods.js';
import { READ, WRITE } from '../../protocol/pool-methods.js';
import { READ_SPANS } from '../../protocol/spans.js';
import type { Agent } from '../../repair-agent/agent.js';
import type { Maintenance } from '../../repair-agent/maintenance.js';
import { sum } from '../../system/collections.js';
import { Metrics, type Sample } from './registry.js';

const TIMED = [READ, WRITE, APPEND].map(({ name }) => name);

/** Repair requests are not timed: they wait for the bandwidth limit, so their latency says nothing about the disk. */
const isRepair = (params: unknown): boolean =>
  typeof params === 'object' && params !== null && Object.values(params).includes('repair');

export function agentMetrics(agent: Agent): Metrics {
  const metrics = new Metrics({ node: agent.node });
  const ofPools = (read: (maintenance: Maintenance) => number, labels = {}) =>
    [...agent.maintenances.values()].flatMap((maintenance): Sample[] => {
      const pool = maintenance.shard.pool?.metadata.name;
      return pool === undefined ? [] : [[{ pool, ...labels }, read(maintenance)]];
    });
  const counter = (name: string, help: string, read: (maintenance: Maintenance) => number) =>
    metrics.counter(name, help, ['pool'], () => ofPools(read));

  counter(
    'unilrc_repair_rebuilt_bytes_total',
    'Blocks rebuilt on or moved to this node.',
    ({ shard }) => shard.counters.rebuiltBytes,
  );
  metrics.counter('unilrc_repair_traffic_bytes_total', 'Bytes on repair connections.', ['pool', 'scope'], () => [
    ...ofPools(({ shard }) => shard.counters.inZoneBytes, { scope: 'in_zone' }),
    ...ofPools(({ shard }) => shard.counters.crossZoneBytes, { scope: 'cross_zone' }),
  ]);
  counter(
    'unilrc_scrub_checked_bytes_total',
    'Bytes that scrubs have read.',
    ({ scrubber }) => scrubber.totals.checkedBytes,
  );
  counter(
    'unilrc_scrub_damaged_blocks_total',
    'Blocks that they found damaged or gone.',
    ({ scrubber }) => scrubber.totals.damagedBlocks,
  );

  // Disk figures come from the agent's last report, since a scrape must not wait for a hung disk.
  metrics.gauge(
    'unilrc_disk_capacity_bytes',
    'The size of its filesystem, or its part of a shared one.',
    ['disk'],
    () => agent.reportedDisks.map(({ path, capacityBytes }) => [{ disk: path }, capacityBytes]),
  );
  metrics.gauge('unilrc_disk_free_bytes', 'Its room for new data.', ['disk'], () =>
    agent.reportedDisks.map(({ path, freeBytes }) => [{ disk: path }, freeBytes]),
  );
  metrics.gauge('unilrc_disk_fault', '1 for what is wrong with it.', ['disk', 'reason'], () =>
    agent.options.disks.flatMap((disk) => {
      const found = agent.disks.get(disk);
      const fault = found ? found.health.fault?.reason : 'Missing';
      return ['Missing', 'Unwritable', 'Failing'].map((reason): Sample => [{ disk, reason }, reason === fault]);
    }),
  );

  const latency = metrics.latency('unilrc_agent_request_duration_seconds', 'Time to answer, repair left out.', [
    'method',
  ]);
  agent.service.onAnswered = (method, params, ms) => {
    const name = method === READ_SPANS.name ? READ.name : method;
    if (TIMED.includes(name) && !isRepair(params)) latency.observe({ method: name }, ms / 1000);
  };
  const { table } = agent.directBlocks;
  metrics.counter('unilrc_agent_direct_reads_total', 'Reads that the addon answered by itself.', [], () => [
    [{}, table.totals().requests],
  ]);
  metrics.counter('unilrc_agent_direct_read_seconds_total', 'The time that those took.', [], () => [
    [{}, table.totals().ms / 1000],
  ]);
  const appends = (field: 'requests' | 'ms') =>
    sum([...agent.disks.values()].map(({ id }) => table.journalEnds.appendsOn(id)[field]));
  metrics.counter('unilrc_agent_direct_appends_total', 'Appends that the addon answered by itself.', [], () => [
    [{}, appends('requests')],
  ]);
  metrics.counter('unilrc_agent_direct_append_seconds_total', 'The time that those took.', [], () => [
    [{}, appends('ms') / 1000],
  ]);
  return metrics;
}
