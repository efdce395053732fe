// The figures of a survey, as a pool's status has them. `unilrc status` shows its own survey in the same form.
import type { StoredObject } from '../../crds/object.js';
import type { Measured } from '../../crds/pool-status.js';
import type { Space, VolumeResource } from '../../crds/volume.js';
import type { Harm } from '../../pool/health/pool-health.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { byName, sum } from '../../system/collections.js';
import { inBytes } from '../../system/format.js';
import type { VolumeId } from '../../system/ids.js';
import { isVisible } from '../../volume/provision.js';
import { provisionedBytesOf } from '../../volume/space/commitment.js';

export const MAX_LISTED = 64;

export interface Contents {
  readonly volumes: readonly VolumeResource[];
  readonly objects: readonly StoredObject[];
}

export type Figures = Omit<Measured, 'code' | 'down' | 'slow' | 'evacuations' | 'drains'>;

export function measure(survey: PoolSurvey, contents: Contents): Figures {
  const { placement, health, missingBlocks, survives, repair, capacityBytes, freeBytes, stripes } = survey;
  const affected = affectedIn(survey, contents);
  return {
    id: placement.poolId,
    epoch: placement.epoch,
    format: {
      written: placement.format,
      olderDisks: [...survey.replies.values()]
        .flatMap(({ disks }) => disks)
        .filter(({ format }) => format < placement.format).length,
    },
    groups: placement.groupZones().map((zones) => ({ zones })),
    health,
    missingBlocks,
    missingJournalCopies: survey.missingJournalCopies,
    survives,
    capacity: inBytes(capacityBytes),
    capacityBytes,
    freeBytes,
    space: spaceOf(contents.volumes, capacityBytes),
    repair,
    stripes,
    rebuild: rebuildOf(survey),
    scrub: scrubOf(survey),
    affected: affected.slice(0, MAX_LISTED),
    affectedCount: affected.length,
  };
}

const inHundredths = (value: number) => Math.round(100 * value) / 100;

function spaceOf(volumes: readonly VolumeResource[], capacityBytes: number): Measured['space'] {
  const total = (key: keyof Space) => sum(volumes.map(({ status }) => status?.space?.[key] ?? 0));
  const [provisionedBytes, logicalBytes, rawBytes] = [
    provisionedBytesOf(volumes),
    total('logicalBytes'),
    total('rawBytes'),
  ];
  return {
    provisionedBytes: Math.min(provisionedBytes, Number.MAX_SAFE_INTEGER),
    logicalBytes,
    rawBytes,
    ratio: logicalBytes > 0 ? inHundredths(rawBytes / logicalBytes) : undefined,
    overcommit: capacityBytes > 0 ? inHundredths(provisionedBytes / capacityBytes) : 0,
  };
}

function rebuildOf({ replies }: PoolSurvey): Measured['rebuild'] {
  const all = [...replies.values()];
  const estimates = all.flatMap(({ rebuild }) => rebuild.secondsLeft ?? []);
  return {
    doneBlocks: sum(all.map(({ rebuild }) => rebuild.doneBlocks)),
    leftBlocks: sum(all.flatMap(({ missing }) => missing.map(({ count }) => count))),
    leftBytes: sum(all.map(({ rebuild }) => rebuild.leftBytes ?? 0)),
    stuckBlocks: sum(all.map(({ rebuild }) => rebuild.stuckBlocks)),
    secondsLeft: estimates.length > 0 ? Math.max(...estimates) : undefined,
  };
}

function scrubOf({ replies, placement }: PoolSurvey): Measured['scrub'] {
  const nodesWithSlots = new Set([...placement.loads().keys()].map(({ node }) => node));
  const answers = [...replies]
    .filter(([node, { disks }]) => nodesWithSlots.has(node) && disks.length > 0)
    .map(([, { scrub }]) => scrub);
  const passes = answers.filter((pass) => pass !== undefined);
  const served = answers.map((pass) => (pass?.requested && pass.percent !== undefined ? undefined : pass?.request));
  const needs = [...replies.values()].flatMap(({ scrubNeeds }) => scrubNeeds ?? []);
  const isRunning = passes.some(({ percent }) => percent !== undefined);
  return {
    request: new Set(served).size === 1 ? served[0] : undefined,
    percent: isRunning ? Math.floor(sum(passes.map(({ percent = 100 }) => percent)) / passes.length) : undefined,
    finished: passes.flatMap(({ finished }) => finished ?? []).sort()[0],
    neededBandwidth: needs.length > 0 ? Math.max(...needs) : undefined,
    checkedBytes: sum(passes.map(({ checkedBytes }) => checkedBytes)),
    damagedBlocks: sum(passes.map(({ damagedBlocks }) => damagedBlocks)),
    inconsistentStripes: sum(passes.map(({ inconsistentStripes }) => inconsistentStripes)),
  };
}

function affectedIn({ affected }: PoolSurvey, { volumes, objects }: Contents): Measured['affected'] {
  const parents = new Map(volumes.map(({ status }) => [status?.id, status?.origin?.volume]));
  // A clone reads the stripes of the volumes that it comes from.
  const harmTo = (id?: VolumeId): Harm | undefined => {
    const line = new Set<VolumeId>();
    for (let next = id; next && !line.has(next); next = parents.get(next)) line.add(next);
    return [...line]
      .flatMap((each) => affected.get(each) ?? [])
      .sort()
      .at(-1);
  };
  return [
    ...volumes
      .filter(isVisible)
      .map(({ metadata, status }) => ({ kind: 'volume' as const, name: metadata.name, health: harmTo(status?.id) })),
    ...objects.map(({ spec }) => ({ kind: 'object' as const, name: spec.name, health: affected.get(spec.id) })),
  ]
    .flatMap(({ health, ...rest }) => (health ? [{ ...rest, health }] : []))
    .sort((a, b) => byName(b.health, a.health) || byName(b.kind, a.kind) || byName(a.name, b.name));
}
