import { ErasureVolume } from '../crds/volume.js';
import { inspectPool } from '../pool/inspect.js';
import type { Margin } from '../scheduler/margin.js';
import { sum } from '../system/collections.js';
import { count, inBytes, listed } from '../system/words.js';
import type { Globals } from './arguments.js';
import { withPool } from './connect.js';
import { report, table } from './terminal.js';

export function describeMargin({ nodes, zones }: Margin): string {
  const losses = [...(nodes > 0 ? [`any ${count(nodes, 'node')}`] : []), ...(zones > 0 ? ['any one zone'] : [])];
  return losses.join(', or ') || 'no further loss';
}

export async function status(globals: Globals): Promise<void> {
  const [pool, survey, volumes] = await withPool(
    globals,
    async (client) => [client.pool, await inspectPool(client), await client.store.list(ErasureVolume)] as const,
  );
  const journalBytes = sum(
    volumes.map(({ spec, status: own }) => (spec.pool === pool.metadata.name ? (own?.journalBytes ?? 0) : 0)),
  );
  const {
    placement,
    health,
    missingBlocks,
    repair,
    survives,
    stripes,
    capacityBytes,
    freeBytes,
    unreachable,
    writable,
  } = survey;
  const code = `${placement.code.k}-of-${placement.code.n}`;
  const { zones } = placement.spec;
  const problems = (pool.status?.conditions ?? [])
    .filter(({ type, status: holds }) => (type === 'Placed' || type === 'NodesValid') && holds === 'False')
    .map(({ reason, message }) => ({ reason, message }));
  const crowded = placement.sets.some((set) => new Set(set.map(({ node }) => node)).size < set.length);
  const json = { pool: pool.metadata.name, code, zones, health, missingBlocks, repair, survives, writable };
  report(
    globals,
    { ...json, stripes, capacityBytes, freeBytes, journalBytes, unreachable, problems },
    table([
      ['Pool', `${pool.metadata.name}, ${code} over ${zones.join(', ')}`],
      [
        'Health',
        `${health}, ${count(missingBlocks, 'block')} missing from ${count(stripes, 'stripe')}${writable ? '' : '; writes wait'}`,
      ],
      ['Survives', describeMargin(survives)],
      ...(crowded ? [['', 'Some nodes hold several blocks of a stripe, so rebuilding one crosses zones.']] : []),
      ['Space', `${inBytes(freeBytes)} free of ${inBytes(capacityBytes)}`],
      [
        'Repair',
        `${inBytes(repair.rebuiltBytes)} rebuilt, with ${inBytes(repair.inZoneBytes)} inside zones and ${inBytes(repair.crossZoneBytes)} between them`,
      ],
      ...(volumes.length > 0
        ? [['Journals', `${inBytes(journalBytes)} of flushed writes are not in a stripe yet`]]
        : []),
      ...(unreachable.length > 0 ? [['Out of reach', listed(unreachable, 32)]] : []),
      ...problems.map(({ reason, message }) => [reason, message]),
    ]),
  );
}
