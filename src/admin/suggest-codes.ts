// The codes that fit a cluster, each tried with the real planner.
import { stringify } from 'yaml';
import { dimensionsOf, shapeProblem, type Shape } from '../codec/shape.js';
import type { ClusterNode, PodScheduling } from '../crds/core.js';
import { ErasurePool, poolSpec, type Pool, type PoolSpec } from '../crds/pool.js';
import { describeMargin } from '../scheduler/margin.js';
import type { Offer } from '../scheduler/offer.js';
import { Placement } from '../scheduler/placement.js';
import { planPool, TRIAL_POOL_ID } from '../scheduler/plan.js';
import { at, byName, groupBy, leastBy, range } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { count, listed, table } from '../system/format.js';
import { describeIssues } from '../system/schema-errors.js';
import { offersOf, toleranceOf } from './dry-run.js';
import { describeEstimate, estimateFor } from './estimate-space.js';

const MAX_SUGGESTIONS = 12;
const LARGEST_SCALE = 4;
/** Each repair reads a whole local group, so a wider code is shown and never recommended. */
const USUAL_SCALE = 2;

export function suggestFor(
  nodes: readonly ClusterNode[],
  topologyKey?: string,
  scheduling?: PodScheduling,
  existing: readonly Pool[] = [],
) {
  const { data: spec, error } = poolSpec.safeParse({ code: { zones: 3 }, topologyKey });
  if (!spec) throw new Fault('Invalid', describeIssues(error));
  const { offers, unused, leftOut } = offersOf({ metadata: { name: 'main' }, spec }, nodes, scheduling);
  const byZone = [...groupBy(offers, ({ zone }) => zone)].sort(([a], [b]) => byName(a, b));
  const zones = byZone.map(([zone, own]) => ({ zone, nodes: own.length }));
  const codes = codesFor(
    spec,
    byZone.map(([, own]) => own).sort((a, b) => b.length - a.length),
  );
  const found = `${count(offers.length, 'node')} in ${count(zones.length, 'zone')}, by the label ${spec.topologyKey}`;
  const best = leastBy(
    codes,
    (each) =>
      each.space +
      1000 * Number(each.zones < 3) +
      100 * Number(!each.rebuildsInZone) +
      10 * Number(!each.hasSpare) +
      10 * Number(each.scale > USUAL_SCALE),
  );
  if (!best) {
    const message = `Found ${found}. A pool needs two zones, and volumes need three.`;
    return {
      json: { accepted: false, reason: 'NotEnoughZones', message, zones, codes, leftOut: unused },
      lines: [message, ...leftOut],
    };
  }
  const rows = codes.map((each) => [
    each === best ? '*' : '',
    each.code,
    ...[each.zones, each.scale, each.maxBlocksPerNode].map(String),
    each.space.toFixed(2),
    describeMargin(each.survives),
    [
      each.rebuildsInZone ? 'inside its zone' : 'across zones',
      ...(each.hasSpare ? [] : ['no spare node']),
      ...(each.zones < 3 ? ['no volumes'] : []),
    ].join('; '),
  ]);
  const estimate = estimateFor(existing, best);
  const { apiVersion, kind } = ErasurePool;
  const wanted = {
    code: { zones: best.zones, scale: best.scale },
    maxBlocksPerNode: best.maxBlocksPerNode,
    topologyKey,
  };
  const message = `Found ${found}: ${listed(
    zones.map((each) => `${each.zone} has ${each.nodes}`),
    16,
  )}.`;
  return {
    json: {
      accepted: true,
      reason: 'Accepted',
      message,
      zones,
      codes: codes.map((each) => ({ ...each, recommended: each === best, estimate: estimateFor(existing, each) })),
      leftOut: unused,
    },
    lines: [
      message,
      ...leftOut,
      '',
      ...table([['', 'CODE', 'ZONES', 'SCALE', 'PER NODE', 'SPACE', 'SURVIVES', 'A NODE IS REBUILT'], ...rows]),
      '',
      ...(estimate ? [describeEstimate(best, estimate), ''] : []),
      'For the one that is starred, apply this:',
      '',
      ...stringify({ apiVersion, kind, metadata: { name: 'main' }, spec: wanted })
        .trimEnd()
        .split('\n'),
    ],
  };
}

/** `zones` has the largest first. Only scale 1 is offered with several blocks on a node. */
function codesFor(spec: PoolSpec, zones: readonly Offer[][]) {
  const shapes = range(zones.length + 1)
    .flatMap((width) =>
      range(LARGEST_SCALE).map((less): Shape => ({ zones: width, scale: less + 1, zonesPerGroup: 1 })),
    )
    .filter((shape) => !shapeProblem(shape));
  const fitting = shapes.flatMap((shape) => {
    const { slotsPerZone, n, k } = dimensionsOf(shape);
    const smallest = at(zones, shape.zones - 1).length;
    const perNode = Math.ceil(slotsPerZone / smallest);
    const rank = n / k + 10 * Number(perNode > 1) + Number(shape.scale > USUAL_SCALE) + Number(shape.zones < 3);
    return perNode === 1 || shape.scale === 1 ? [{ shape, perNode, smallest, rank }] : [];
  });
  return fitting
    .sort((a, b) => a.rank - b.rank)
    .slice(0, MAX_SUGGESTIONS)
    .flatMap(({ shape, perNode: maxBlocksPerNode, smallest }) => {
      const { name, n, k, slotsPerZone } = dimensionsOf(shape);
      // Offering more nodes than a zone has slots would give the same answer, and take longer.
      const offers = zones.slice(0, shape.zones).flatMap((own) => own.slice(0, slotsPerZone));
      const planned = planPool(TRIAL_POOL_ID, { ...spec, code: shape, maxBlocksPerNode }, offers);
      if ('reason' in planned) return [];
      const { crowded, survives } = toleranceOf(new Placement(planned));
      const hasSpare = (smallest - 1) * maxBlocksPerNode >= slotsPerZone;
      return [
        {
          code: name,
          zones: shape.zones,
          scale: shape.scale,
          maxBlocksPerNode,
          n,
          k,
          space: n / k,
          survives,
          rebuildsInZone: !crowded,
          hasSpare,
        },
      ];
    })
    .sort((a, b) => a.space - b.space);
}
