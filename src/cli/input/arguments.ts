// The options that commands share, and the parsers of their values.
import { InvalidArgumentError, Option } from 'commander';
import { resourceName } from '../../crds/kind.js';
import { bytesOf, duration, millisecondsOf } from '../../crds/units.js';
import { Fault } from '../../system/fault.js';
import { LOG_LEVELS } from '../../system/logger.js';

/** The options that every command takes. */
export interface Globals {
  readonly local?: string;
  readonly pool?: string;
  readonly output: 'text' | 'json' | 'html';
  readonly kubeconfig?: string;
  readonly context?: string;
  readonly namespace: string;
}

/** For each command that runs until it is stopped. */
export const logLevelOption = (): Option =>
  new Option('--log-level <level>', 'the least severe lines to log').choices(LOG_LEVELS).default('info');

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

export function checkName(kind: string, name: string): void {
  if (resourceName.safeParse(name).success) return;
  const rule = 'up to 253 lower-case letters, digits, dashes and dots, with a letter or digit at each end';
  throw new Fault('Invalid', `'${name.slice(0, 300)}' cannot name a ${kind}: a name has ${rule}`);
}

/** The term of the Lease that a command holds while it owns a volume. */
export const leaseMsFor = ({ local }: Globals): number => (local === undefined ? 15_000 : 6000);

function directoryName(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('It must name a directory.');
}

export const cacheDirOption = (): Option =>
  new Option('--cache-dir <dir>', 'also keep pages that were read in a file here, which outlives a restart').argParser(
    directoryName,
  );

export const cacheSizeOption = (description: string): Option =>
  new Option('--cache-size <size>', `${description}; 0 turns the cache off`).argParser(byteCount);
