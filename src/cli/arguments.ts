import { InvalidArgumentError } from 'commander';
import { bytesOf, duration, millisecondsOf } from '../crds/units.js';

/** The options that every command takes. */
export interface Globals {
  readonly local?: string;
  readonly pool?: string;
  readonly output: 'text' | 'json';
  readonly kubeconfig?: string;
  readonly context?: string;
  readonly namespace: string;
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}

export function byteCount(text: string): number {
  if (Number.isSafeInteger(bytesOf(text))) return bytesOf(text);
  throw new InvalidArgumentError('It must be a number of bytes under 8Pi, such as 4096, 64Mi or 1Gi.');
}

export function milliseconds(text: string): number {
  if (duration.safeParse(text).success && millisecondsOf(text) >= 1000) return millisecondsOf(text);
  throw new InvalidArgumentError('It must be a duration of at least 1s, such as 30s or 2m.');
}

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
