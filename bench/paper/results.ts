// What was measured, and the figures that are drawn from it.
import type { Family } from '../../src/codec/families.js';
import { at, must, unique } from '../../src/system/collections.js';
import type { XorResult } from './coding.js';
import type { NetworkResults, Trial } from './experiments.js';
import { BLOCK_BYTES, LINK_SPEEDS, STRIPES } from './settings.js';

export interface CodeResults extends NetworkResults {
  family: Family;
  /** As in 30-of-42. */
  width: string;
  k: number;
  decodeMs: number[];
}

export interface Results {
  xor: XorResult[];
  codes: CodeResults[];
}

/** A value for each run. */
export type Figure = (code: CodeResults) => number[];

const latencies = (trials: readonly Trial[]) => trials.map(({ ms }) => ms);
const megabytesPerSecond = (blocks: number, trials: readonly Trial[]) =>
  trials.map(({ ms }) => (blocks * BLOCK_BYTES) / 1000 / ms);

export const recoveryTrials = (code: CodeResults, speed = 1): Trial[] =>
  at(code.blockRecovery, LINK_SPEEDS.indexOf(speed));

export const blockRecoveryAt =
  (speed: number): Figure =>
  (code) =>
    megabytesPerSecond(1, recoveryTrials(code, speed));

export const FIGURES = {
  normalRead: (code) => megabytesPerSecond(code.k, code.normalRead),
  degradedRead: (code) => latencies(code.degradedRead),
  relayedRead: (code) => latencies(code.relayedRead),
  blockRecovery: blockRecoveryAt(1),
  nodeRecovery: (code) => megabytesPerSecond(STRIPES, code.nodeRecovery),
  decoding: (code) => code.decodeMs.map((ms) => (1 << 20) / 1000 / ms),
  normalMix: (code) => latencies(code.normalMix.trials),
  degradedMix: (code) => latencies(code.degradedMix.trials),
} satisfies Record<string, Figure>;

export const widthsIn = ({ codes }: Results): string[] => unique(codes.map(({ width }) => width));

export const codeIn = ({ codes }: Results, family: Family, width: string): CodeResults =>
  must(codes.find((each) => each.family === family && each.width === width));
