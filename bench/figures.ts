// What the benchmarks share: packages for the peers, and medians with their spread.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { ascending, at } from '../src/system/collections.js';

export function needDebianPackages(...names: string[]): void {
  if (spawnSync('dpkg', ['--status', ...names]).status === 0) return;
  const options = { env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } };
  execFileSync('apt-get', ['update'], { ...options, stdio: ['ignore', 2, 2] });
  execFileSync('apt-get', ['install', '-y', '--no-install-recommends', ...names], {
    ...options,
    stdio: ['ignore', 2, 2],
  });
}

/** Returns the path of the program. */
export function buildIsal(): string {
  needDebianPackages('libisal-dev');
  execFileSync('cc', ['-O2', 'bench/isal.c', '-lisal', '-o', 'build/isal']);
  return 'build/isal';
}

export function median(values: readonly number[]): number {
  return at(values.toSorted(ascending), values.length >> 1);
}

export const rounded = (value: number): number => Number(value.toPrecision(3));

/** The median ratio of rounds that ran side by side, with the least and the greatest. */
export function ratioOf(ours: readonly number[], peer: readonly number[]): string {
  const ratios = ours.map((value, round) => value / at(peer, round));
  return `${rounded(median(ratios))} (${rounded(Math.min(...ratios))} to ${rounded(Math.max(...ratios))})`;
}

/** A benchmark's result: rows for programs, and for people. */
export interface Report {
  title: string;
  rows: Record<string, string | number>[];
}

export const unilrc = (...args: string[]): string =>
  execFileSync(process.execPath, ['dist/cli/main.js', ...args], { encoding: 'utf8' });

/** `VmHWM` is the most that it has ever been. */
export function residentMiB(pid: string, field: 'VmRSS' | 'VmHWM' = 'VmRSS'): number {
  const status = readFileSync(`/proc/${pid.trim()}/status`, 'utf8');
  return rounded(Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) / 1024);
}
