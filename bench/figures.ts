// What the benchmarks share: packages for the peers, and medians with their spread.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { ascending, at, sum } from '../src/system/collections.js';

export function needDebianPackages(...names: string[]): void {
  const script = 'set -euo pipefail; source test/e2e/testbed/env.sh; need "$@"';
  execFileSync('bash', ['-c', script, 'need', ...names], { stdio: ['ignore', 2, 2] });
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

export function compared(ours: readonly number[], name: string, peer: readonly number[]) {
  return { ours: rounded(median(ours)), [name]: rounded(median(peer)), ratio: ratioOf(ours, peer) };
}

/** Compares one of the figures that each round gave. */
export function comparedIn<Field extends string>(
  field: Field,
  ours: readonly Record<Field, number>[],
  peer: readonly Record<Field, number>[],
) {
  const figures = (rounds: typeof ours) => rounds.map((round) => round[field]);
  return compared(figures(ours), 'peer', figures(peer));
}

/** Runs each side in turn, again and again, and gathers the results of each. */
export async function inRounds<T extends Record<string, unknown>>(
  sides: { [Name in keyof T]: () => T[Name] | Promise<T[Name]> },
  rounds = Number(process.env.ROUNDS ?? 3),
): Promise<{ [Name in keyof T]: T[Name][] }> {
  const results: Record<string, unknown[]> = {};
  for (let round = 0; round < rounds; round++)
    for (const name of Object.keys(sides)) (results[name] ??= []).push(await sides[name as keyof T]());
  return results as { [Name in keyof T]: T[Name][] };
}

/** Of all the machine's cores, since it started. */
export function busySeconds(): number {
  const [user = 0, nice = 0, system = 0, , , irq = 0, softIrq = 0] = readFileSync('/proc/stat', 'utf8')
    .split(/ +/, 8)
    .slice(1)
    .map(Number);
  return sum([user, nice, system, irq, softIrq]) / 100;
}

/** A benchmark's result: rows for programs, and for people. */
export interface Report {
  title: string;
  rows: Record<string, string | number>[];
}

export const unilrc = (...args: string[]): string =>
  execFileSync(process.execPath, ['dist/cli/main.js', ...args], { encoding: 'utf8' });

/** `VmHWM` is the most that it has ever been. */
export function residentMiB(pid: number, field: 'VmRSS' | 'VmHWM' = 'VmRSS'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return rounded(Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) / 1024);
}

export const REST_SECONDS = 30;

export async function secondsFor(work: () => unknown): Promise<number> {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

/** As a percentage of one core. */
export async function cpuAtRest(pid: number): Promise<number> {
  const ticks = () => sum(readFileSync(`/proc/${pid}/stat`, 'utf8').split(' ').slice(13, 15).map(Number));
  const before = ticks();
  await setTimeout(REST_SECONDS * 1000);
  return (ticks() - before) / REST_SECONDS;
}
