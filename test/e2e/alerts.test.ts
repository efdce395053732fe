// Each alert, run by promtool on series that should fire it and on series that should not.
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { succeed } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

const RULES = resolve('charts/unilrc/monitoring/alerts.yaml');
const { rules } = parse(readFileSync(RULES, 'utf8')).groups[0];

const pool = (name, labels = '') => `unilrc_${name}{pool="p"${labels}}`;
const flushes = (le) => `unilrc_volume_operation_duration_seconds_bucket{volume="v",operation="flush",le="${le}"}`;
const SCRUBBED = pool('pool_scrub_finished_timestamp_seconds');

/** The minutes by which it must fire, its summary, and for each series its values in trouble and at peace. */
const CASES = {
  DataUnavailable: [
    2,
    'Some data of pool p cannot be read.',
    { [pool('pool_health', ',health="Unavailable"')]: [1, 0], [pool('pool_health', ',health="Degraded"')]: [0, 1] },
  ],
  PoolNotReady: [
    6,
    'Pool p is not Ready.',
    {
      [pool('pool_condition', ',condition="Ready"')]: [0, 1],
      [pool('pool_condition', ',condition="Degraded"')]: [0, 0],
    },
  ],
  NoMargin: [6, 'Pool p may lose data if one more node fails.', { [pool('pool_survives_nodes')]: [0, 1] }],
  PoolDegraded: [31, 'Pool p lacks 7 blocks.', { [pool('pool_missing_blocks')]: [7, '7x20 0'] }],
  JournalDegraded: [
    31,
    'The journals of pool p lack 2 members.',
    { [pool('pool_missing_journal_copies')]: [2, '2x20 0'] },
  ],
  Slow: [
    6,
    'Disk d of n is far slower than its peers.',
    { [pool('pool_slow', ',node="n",disk="d"')]: [1, '1x3 0'] },
    { pool: 'p', node: 'n', disk: 'd' },
  ],
  RepairStuck: [
    16,
    '3 blocks of pool p cannot be rebuilt.',
    { [pool('pool_rebuild_stuck_blocks')]: [3, 3], [pool('pool_paused')]: [0, 1] },
  ],
  PoolNearlyFull: [
    16,
    'Pool p has 10% free.',
    { [pool('pool_free_bytes')]: [10, 20], [pool('pool_capacity_bytes')]: [100, 100] },
  ],
  DiskFaulty: [
    6,
    'Disk /d of n is failing.',
    { 'unilrc_disk_fault{node="n",disk="/d",reason="Failing"}': [1, 0] },
    { node: 'n', disk: '/d', reason: 'Failing' },
  ],
  ScrubFoundDamage: [
    5,
    'A scrub of pool p found damaged blocks.',
    { [pool('scrub_damaged_blocks_total')]: ['0 0 2', 2] },
  ],
  StripeInconsistent: [
    1,
    '2 stripes of pool p break their code.',
    { [pool('pool_scrub_inconsistent_stripes')]: [2, 0] },
  ],
  ScrubOverdue: [
    90,
    'Pool p has missed a scrub.',
    { [SCRUBBED]: [0, 0], [pool('pool_scrub_interval_seconds')]: [600, 0] },
  ],
  DrainHeld: [121, 'Pool p is holding a drain.', { [pool('pool_held_drains')]: [1, '1x60 0'] }],
  PoolPaused: [361, 'Pool p is paused, and replaces no lost node.', { [pool('pool_paused')]: [1, 0] }],
  SlowFlushes: [
    20,
    'Flushes of volume v take over a second.',
    { [flushes(1)]: ['0+90', '0+100'], [flushes(10)]: ['0+100', '0+100'], [flushes('+Inf')]: ['0+100', '0+100'] },
    { volume: 'v' },
  ],
  ClockWrong: [
    11,
    'The clock of agent n is off by 5m 0s.',
    { 'unilrc_clock_offset_seconds{role="agent",name="n"}': [-300, '-300x5 _'] },
    { role: 'agent', name: 'n' },
  ],
  NoController: [
    11,
    'No unilrc controller is leading, or none is scraped.',
    { 'unilrc_controller_leader{pod="a"}': [0, 1], 'unilrc_controller_leader{pod="b"}': [0, 0] },
    {},
  ],
};

test.each(rules)('$alert fires in trouble, is silent at peace, and has a runbook entry', async (rule) => {
  const [minutes, summary, series, labels = { pool: 'p' }] = CASES[rule.alert.replace('Unilrc', '')];
  const firing = { exp_labels: { ...labels, ...rule.labels }, exp_annotations: { ...rule.annotations, summary } };
  const tests = [[firing], []].map((exp_alerts, column) => ({
    interval: '1m',
    input_series: Object.entries(series).map(([name, values]) => ({ series: name, values: `${values[column]}x400` })),
    alert_rule_test: (column === 0 ? [minutes] : [minutes, 380]).map((at) => ({
      eval_time: `${at}m`,
      alertname: rule.alert,
      exp_alerts,
    })),
  }));
  const path = join(scratch(), 'test.yaml');
  writeFileSync(path, stringify({ rule_files: [RULES], tests }));
  expect(await succeed('promtool', ['test', 'rules', path])).toContain('SUCCESS');

  expect(rule.annotations.runbook).toBe(`docs/runbook.md#${rule.alert.toLowerCase()}`);
  expect(readFileSync('docs/runbook.md', 'utf8')).toMatch(new RegExp(`\n## ${rule.alert}\n\n[^#]{80}`));
});
