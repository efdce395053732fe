// A pool's status, from what the reconciler found. A pure function.
import { dimensionsOf } from '../../codec/shape.js';
import type { Condition, PoolStatus } from '../../crds/pool-status.js';
import type { Pool } from '../../crds/pool.js';
import { bytesOf } from '../../crds/units.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { steadied } from '../../repair-agent/registration.js';
import type { Refusal } from '../../scheduler/verify.js';
import { count, inBytes, listed } from '../../system/format.js';
import type { ClockOffset } from '../resource-cache.js';
import type { Assessment } from './eligibility.js';
import type { Figures } from './status-figures.js';

export interface Findings {
  readonly assessment: Assessment;
  /** Undefined until the pool is placed. */
  readonly survey?: PoolSurvey;
  readonly figures?: Figures & Pick<PoolStatus, 'evacuations' | 'drains' | 'slow'>;
  /** Why the pool is not placed, or why some slots have nowhere to go. */
  readonly refusal?: Refusal;
  /** The volumes and objects that hold up the pool's deletion. */
  readonly keptBy?: string;
  /** Undefined until the controller has heard from the agents. The last ClocksAgree condition then stands. */
  readonly wrongClocks?: readonly ClockOffset[];
}

type Verdict = Refusal & { readonly holds: boolean };

export function statusOf(pool: Pool, findings: Findings, now: string): PoolStatus {
  const { assessment, survey, figures, refusal } = findings;
  const { complaints } = assessment;
  const verdicts: Record<string, Verdict> = {
    Ready: readiness(findings),
    Degraded: degradation(survey),
    Placed: refusal
      ? { holds: false, ...refusal }
      : { holds: true, reason: 'Placed', message: 'Every slot has a disk.' },
    NodesValid: complaints[0]
      ? {
          holds: false,
          reason: complaints[0].reason,
          message: listed(
            complaints.map(({ message }) => message),
            8,
            ' ',
          ),
        }
      : { holds: true, reason: 'NodesValid', message: 'Zone labels and disks are in order.' },
    ...(figures && { HasRoom: roominess(pool, figures) }),
    ...(findings.wrongClocks && { ClocksAgree: agreement(findings.wrongClocks) }),
    ...(figures && { ScrubOnTime: punctuality(pool, figures.scrub.neededBandwidth) }),
  };
  const observedGeneration = pool.metadata.generation;
  const conditions = Object.entries(verdicts).map(([type, { holds, reason, message }]): Condition => {
    const status = holds ? 'True' : 'False';
    const last = pool.status?.conditions?.find((each) => each.type === type && each.status === status);
    return { type, status, reason, message, observedGeneration, lastTransitionTime: last?.lastTransitionTime ?? now };
  });
  // Other controllers may add conditions of their own.
  conditions.push(...(pool.status?.conditions?.filter(({ type }) => !Object.hasOwn(verdicts, type)) ?? []));
  const base = { ...pool.status, code: dimensionsOf(pool.spec.code).name, observedGeneration, conditions };
  if (!figures) return base;

  const { survives, stripes } = figures;
  const capacityBytes = steadied(pool.status?.capacityBytes, figures.capacityBytes, figures.capacityBytes);
  return {
    ...base,
    ...figures,
    survives: assessment.zonesMixed ? { ...survives, zones: 0 } : survives,
    capacity: inBytes(capacityBytes),
    capacityBytes,
    freeBytes: steadied(pool.status?.freeBytes, figures.freeBytes, capacityBytes),
    space: steadiedSpace(pool.status?.space, figures.space),
    stripes: steadied(pool.status?.stripes, stripes, stripes),
    down: assessment.down,
  };
}

function steadiedSpace(shown: PoolStatus['space'], now: Figures['space']): Figures['space'] {
  const keys = ['logicalBytes', 'rawBytes', 'overcommit'] as const;
  const isSteady = shown && keys.every((key) => steadied(shown[key], now[key], now[key]) === shown[key]);
  return isSteady && shown.provisionedBytes === now.provisionedBytes ? shown : now;
}

/** A pool warns below the first share of free space if its volumes could still fill it, and below the second in any case. */
const LOW_ROOM = { promised: 0.25, any: 0.1 };

function roominess({ spec: { maxOvercommit } }: Pool, { capacityBytes, freeBytes, space }: Figures): Verdict {
  const couldFill = space.provisionedBytes - space.logicalBytes > freeBytes;
  const share = couldFill ? LOW_ROOM.promised : LOW_ROOM.any;
  if (freeBytes < share * capacityBytes) {
    const promised = couldFill ? ', and its volumes may yet write more than that' : '';
    const message = `Under ${100 * share}% of the pool is free${promised}. Add disks, or delete volumes or snapshots.`;
    return { holds: false, reason: 'FillingUp', message };
  }
  if (maxOvercommit !== undefined && space.overcommit > maxOvercommit) {
    const message = `The volumes' sizes are past maxOvercommit, ${maxOvercommit} times the capacity, so none can be made or grown.`;
    return { holds: false, reason: 'Overcommitted', message };
  }
  return { holds: true, reason: 'HasRoom', message: 'The pool has room.' };
}

function readiness({ survey, refusal, keptBy }: Findings): Verdict {
  if (keptBy) return { holds: false, reason: 'InUse', message: `The pool is deleted once these are: ${keptBy}.` };
  if (!survey) return { holds: false, reason: 'NotPlaced', message: 'The pool is not placed yet.', ...refusal };
  const { health, writable, full, unreachable, placement } = survey;
  const out = unreachable.length > 0 ? ` Bring back ${listed(unreachable)}.` : '';
  if (health === 'Unavailable')
    return { holds: false, reason: 'Unavailable', message: `Some data cannot be read.${out}` };
  // A full pool stays Ready, since volumes must open for anything to be deleted from them.
  if (full)
    return { holds: true, reason: 'Full', message: 'The disks have no room for new data. Add disks, or delete data.' };
  if (!writable)
    return { holds: false, reason: 'TooManyNodesDown', message: `Writes wait, as they would not be safe.${out}` };
  const { k, n } = placement.code;
  return { holds: true, reason: 'Ready', message: `${k}-of-${n} over ${placement.spec.zones.join(', ')}.` };
}

const DAY_MS = 86_400_000;

/** In coarse units, so that the message stays the same from pass to pass. */
function describeOffset({ role, name, offsetMs }: ClockOffset): string {
  const [ms, direction] = [Math.abs(offsetMs), offsetMs > 0 ? 'ahead' : 'behind'];
  const minutes = Math.round(ms / 60_000);
  const [days, hours] = [Math.round(ms / DAY_MS), Math.round(minutes / 60)];
  const amount = days >= 3 ? count(days, 'day') : hours >= 3 ? count(hours, 'hour') : count(minutes, 'minute');
  const whose = role === 'controller' ? `the controller ${name}`.trim() : `the ${role} on ${name}`;
  return `The clock of ${whose} is ${amount} ${direction}.`;
}

function agreement(wrong: readonly ClockOffset[]): Verdict {
  if (wrong.length === 0) return { holds: true, reason: 'ClocksAgree', message: 'The clocks agree.' };
  const message = `${listed(wrong.map(describeOffset), 8, ' ')} Check the time service of each such node.`;
  return { holds: false, reason: 'ClockWrong', message };
}

function punctuality({ spec: { scrub } }: Pool, neededBandwidth: number | undefined): Verdict {
  if (neededBandwidth === undefined) return { holds: true, reason: 'ScrubOnTime', message: 'No scrub is late.' };
  if (neededBandwidth <= bytesOf(scrub.bandwidthPerNode)) {
    const message = `A scrub has taken longer than ${scrub.every}. Repairs, outages or slow disks have held it up.`;
    return { holds: false, reason: 'ScrubHeldUp', message };
  }
  const message = `A scrub takes longer than ${scrub.every}. Raise scrub.bandwidthPerNode to ${inBytes(neededBandwidth)} a second, or lengthen scrub.every.`;
  return { holds: false, reason: 'ScrubTooSlow', message };
}

function degradation(survey?: PoolSurvey): Verdict {
  if (!survey) return { holds: false, reason: 'NotPlaced', message: 'The pool is not placed yet.' };
  const { missingBlocks, missingJournalCopies: copies, unreachable } = survey;
  const out = unreachable.length > 0 ? ` Out of reach: ${listed(unreachable)}.` : '';
  const journals = copies > 0 ? ` Volumes' journals lack ${count(copies, 'member')}.` : '';
  if (missingBlocks === 0 && copies > 0)
    return { holds: true, reason: 'JournalCopiesMissing', message: journals.trimStart() + out };
  return missingBlocks > 0
    ? { holds: true, reason: 'BlocksMissing', message: `${count(missingBlocks, 'block')} missing.${journals}${out}` }
    : { holds: false, reason: 'Whole', message: `No block is missing.${out}` };
}
