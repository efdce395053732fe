// Kubernetes Events: writing one, and which ones a change of a pool's status or placement calls for.
import { Event } from '../crds/core.js';
import type { Kind, Resource } from '../crds/kind.js';
import type { PoolStatus, Slow } from '../crds/pool-status.js';
import type { Cluster } from '../pool/client.js';
import type { Placement } from '../scheduler/placement.js';
import { timestamp } from '../system/clock.js';
import { byName, unique } from '../system/collections.js';
import { faultOf } from '../system/fault.js';
import { count, listed } from '../system/format.js';
import { newId } from '../system/system.js';

export interface EventText {
  readonly type: 'Normal' | 'Warning';
  readonly reason: string;
  readonly message: string;
}

/** Logs the text and writes it as an Event. A failure to write is only logged. */
export async function announce<T extends Resource>(
  { system, store }: Cluster,
  about: Kind<T>,
  { metadata }: T,
  news: EventText,
) {
  const { name, namespace, uid } = metadata;
  system.log[news.type === 'Normal' ? 'info' : 'warn']({ kind: about.kind, name, reason: news.reason }, news.message);
  const now = timestamp(system.clock);
  const event = {
    ...news,
    // Events about cluster-scoped resources belong in the default namespace.
    metadata: {
      name: `${name.slice(0, 200).replace(/[.-]+$/, '')}.${newId(system)}`,
      namespace: namespace ?? 'default',
    },
    involvedObject: { apiVersion: about.apiVersion, kind: about.kind, name, namespace, uid },
    source: { component: 'unilrc-controller' },
    firstTimestamp: now,
    lastTimestamp: now,
    count: 1,
  };
  await store.create(Event, event).catch((error: unknown) => {
    system.log.warn({ error: faultOf(error).message }, 'an Event could not be written');
  });
}

export function eventsOfStatus(before: PoolStatus | undefined, after: PoolStatus): EventText[] {
  const news = (after.conditions ?? []).flatMap(({ type, status, reason, message }): EventText[] => {
    const last = before?.conditions?.find((each) => each.type === type);
    const good = (status === 'True') !== (type === 'Degraded');
    const repeats =
      type !== 'Ready' && after.conditions?.some((each) => each.type === 'Ready' && each.reason === reason);
    const isRoutine = good && type !== 'Ready' && (last?.status ?? status) === status;
    if (last?.reason === reason || repeats || isRoutine) return [];
    return [{ type: good || reason === 'WaitingForAgents' ? 'Normal' : 'Warning', reason, message }];
  });
  const was = new Set(before?.down?.map(({ disk }) => disk));
  const missed = unique(after.down?.filter(({ disk }) => !was.has(disk)).map(({ node }) => node) ?? []);
  if (missed.length > 0) news.unshift({ type: 'Warning', reason: 'NodeDown', message: `Down: ${listed(missed)}.` });
  const isIn = (all: PoolStatus['slow'], one: Slow) =>
    all?.some(({ node, disk }) => node === one.node && disk === one.disk);
  for (const slow of after.slow?.filter((each) => !isIn(before?.slow, each)) ?? [])
    news.push({ type: 'Warning', reason: slow.disk ? 'DiskSlow' : 'NodeSlow', message: slow.message });
  for (const { node, phase, message } of after.evacuations ?? []) {
    if (before?.evacuations?.some((each) => each.node === node && each.phase === phase)) continue;
    news.push({
      type: phase === 'Refused' ? 'Warning' : 'Normal',
      reason: `Evacuation${phase}`,
      message: `${node}: ${message}`,
    });
  }
  return news;
}

export function eventsOfPlacement(before: Placement, after: Placement): EventText[] {
  const moves = after.moves.filter(({ sinceEpoch }) => sinceEpoch === after.epoch);
  const names = (nodes: string[]) => listed(unique(nodes).sort(byName));
  const adopted = after.disks.flatMap(({ id, node }): EventText[] => {
    const last = before.disk(id)?.node ?? node;
    return last === node
      ? []
      : [{ type: 'Normal', reason: 'DiskAdopted', message: `Disk ${id} of ${last} is now on ${node}.` }];
  });
  if (moves.length === 0) return adopted.slice(0, 8);
  const from = names(moves.map((move) => move.from.node));
  const to = names(moves.map(({ set, slot }) => after.diskAt(set, slot).node));
  const message = `Moving ${count(moves.length, 'slot')} from ${from} to ${to}.`;
  return [...adopted.slice(0, 8), { type: 'Normal', reason: 'SlotsMoved', message }];
}
