import type { Clock } from '../system/clock.js';
import type { LeaseResource } from './core.js';

export function renewed(clock: Clock, holder: string, termMs: number): LeaseResource['spec'] {
  // The API server takes exactly six digits after the point.
  const renewTime = clock.date().toISOString().replace('Z', '000Z');
  return { holderIdentity: holder, leaseDurationSeconds: Math.ceil(termMs / 1000), renewTime };
}

export const termMsOf = (lease: LeaseResource): number => (lease.spec.leaseDurationSeconds ?? 0) * 1000;

export const CONTROLLER_LEASE = 'controller';
