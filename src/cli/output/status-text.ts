// A pool's report as lines for people.
import { describeRebuild } from '../../admin/follow-pools.js';
import type { NodeState, PoolReport } from '../../admin/pool-report.js';
import { describeMargin } from '../../scheduler/margin.js';
import { groupBy, sum } from '../../system/collections.js';
import { count, inBytes, listed, printable, table } from '../../system/format.js';
import type { Colour, Paint } from './terminal.js';

/** In a larger pool, only the nodes that are in trouble get a line. */
const MAX_LISTED_NODES = 64;
const BAR_COLUMNS = 10;

const STATES: Record<NodeState, [words: string, colour: Colour]> = {
  Up: ['up', 'green'],
  Spare: ['spare', 'green'],
  Rebuilding: ['rebuilding', 'yellow'],
  Evacuating: ['evacuating', 'yellow'],
  Full: ['full', 'yellow'],
  Unwritable: ['disk unwritable', 'red'],
  Failing: ['disk failing', 'red'],
  DiskMissing: ['disk missing', 'red'],
  Down: ['down', 'red'],
};

export function statusLines(report: PoolReport, paint: Paint): string[] {
  const { pool, code, zones, health, missingBlocks, stripes, writable, survives, repair, journalBytes, unreachable } =
    report;
  const copies = report.missingJournalCopies;
  const whyNot = report.full ? '; not writable, as the disks have no room' : '; writes wait';
  const rows = [
    ['Pool', `${pool}, ${code} over ${zones.join(', ')}`],
    [
      'Health',
      `${health}, ${count(missingBlocks, 'block')} missing from ${count(stripes, 'stripe')}${copies > 0 ? `, and ${count(copies, 'member')} from journals` : ''}${writable ? '' : whyNot}`,
    ],
    ['Survives', describeMargin(survives)],
    ['', report.crowded && 'Some nodes hold several blocks of a stripe, so rebuilding one crosses zones.'],
    ['Space', `${inBytes(report.freeBytes)} free of ${inBytes(report.capacityBytes)}`],
    ['Volumes', volumesOf(report)],
    ['Affected', affectedOf(report)],
    [
      'Out of reach',
      unreachable.length > 0 && `${listed(unreachable, 32)}; rebuilt elsewhere if down for ${report.repairAfter}`,
    ],
    ...report.slow.map(({ message }) => ['Slow', message]),
    ['Rebuilding', describeRebuild(report)],
    [
      'Repair',
      `${inBytes(repair.rebuiltBytes)} rebuilt, with ${inBytes(repair.inZoneBytes)} inside zones and ${inBytes(repair.crossZoneBytes)} between them`,
    ],
    ['Between zones', crossingsOf(report)],
    ['Scrub', scrubOf(report)],
    ['Upgrade', upgradeOf(report)],
    ['Journals', journalBytes > 0 && `${inBytes(journalBytes)} of flushed writes are not in a stripe yet`],
    ['Paused', report.paused && 'no slot moves, and no lost node is replaced, until unilrc resume'],
    ...report.drains.map(({ node, phase, message }) => [
      phase === 'Drained' ? phase : `Drain ${phase.toLowerCase()}`,
      `${node}: ${message}`,
    ]),
    ...report.evacuations.map(({ node, phase, message }) => ['Evacuation', `${node}: ${phase}. ${message}`]),
    ...report.problems.map(({ reason, message }) => [reason, message]),
  ].filter((row): row is string[] => !!row[1]);
  const colour = ({ Healthy: 'green', Degraded: 'yellow', Unavailable: 'red' } as const)[health];
  const head = table(rows).map((line, index) => (index === 1 ? line.replace(health, paint(colour, health)) : line));
  return [...head, '', ...mapOf(report, paint)];
}

function volumesOf({ space }: PoolReport): string | false {
  if (!space?.provisionedBytes) return false;
  const { provisionedBytes, logicalBytes, rawBytes, ratio, overcommit } = space;
  const promised = `${inBytes(provisionedBytes)} promised, ${overcommit.toFixed(2)} times the capacity`;
  if (ratio === undefined) return promised;
  return `${inBytes(logicalBytes)} of data takes ${inBytes(rawBytes)} of disk, ${ratio.toFixed(2)} times its size; ${promised}`;
}

/** Repair's bytes have a line of their own. */
function crossingsOf({ crossZoneBytes: { read, write, journal, upkeep } }: PoolReport): string | false {
  if (read + write + journal + upkeep === 0) return false;
  return `${inBytes(read)} for reads, ${inBytes(write)} for writes, ${inBytes(journal)} for journals and ${inBytes(upkeep)} for upkeep`;
}

function affectedOf({ affected, affectedCount }: PoolReport): string {
  const names = affected
    .slice(0, 8)
    .map(
      ({ kind, name, claim, health }) =>
        `${kind} ${name}${claim ? ` (claim ${claim})` : ''}${health === 'Unavailable' ? ', which cannot all be read' : ''}`,
    );
  return names.join('; ') + (affectedCount > names.length ? `; and ${affectedCount - names.length} more` : '');
}

function upgradeOf({ format: { written, olderDisks } }: PoolReport): string | false {
  return olderDisks > 0 && `${count(olderDisks, 'disk')} yet to move to storage format ${written}`;
}

function scrubOf({ scrub }: PoolReport): string {
  if (scrub?.percent === undefined && !scrub?.finished) return 'none has finished';
  const { percent, finished = '', damagedBlocks, inconsistentStripes } = scrub;
  return [
    percent === undefined ? `finished ${finished}` : `${percent}% done`,
    damagedBlocks > 0 ? `${count(damagedBlocks, 'damaged block')} found` : 'no damage found',
    ...(inconsistentStripes > 0 ? [`${count(inconsistentStripes, 'stripe')} beyond correction`] : []),
  ].join(', ');
}

function fillOf(nodes: PoolReport['nodes']): string {
  const totalBytes = sum(nodes.map(({ capacityBytes }) => capacityBytes));
  if (totalBytes === 0) return '';
  const share = 1 - sum(nodes.map(({ freeBytes }) => freeBytes)) / totalBytes;
  const bar = '#'.repeat(Math.round(share * BAR_COLUMNS)).padEnd(BAR_COLUMNS, '.');
  return `[${bar}] ${String(Math.round(100 * share)).padStart(3)}% of ${inBytes(totalBytes)}`;
}

function mapOf({ nodes }: PoolReport, paint: Paint): string[] {
  const rows = [...groupBy(nodes, ({ zone }) => zone)].flatMap(([zone, own]) => {
    const up = own.filter(({ state }) => state !== 'Down').length;
    const shown = own.filter(({ state }) => nodes.length <= MAX_LISTED_NODES || STATES[state][1] !== 'green');
    const colour: Colour = up === own.length ? 'green' : up > 0 ? 'yellow' : 'red';
    return [
      { name: printable(zone), words: `${up} of ${own.length} up`, colour, fill: fillOf(own) },
      ...shown.map((node) => ({
        name: `  ${node.name}`,
        words: STATES[node.state][0],
        colour: STATES[node.state][1],
        fill: fillOf([node]),
      })),
    ];
  });
  const [names, states] = [
    Math.max(...rows.map(({ name }) => name.length)),
    Math.max(...rows.map(({ words }) => words.length)),
  ];
  return rows.map(({ name, words, colour, fill }) =>
    `${printable(name).padEnd(names)}  ${paint(colour, words)}${' '.repeat(states - words.length)}  ${fill}`.trimEnd(),
  );
}
