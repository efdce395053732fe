// Coding with checksums on one core, beside ISA-L. Both sides must arrive at the same checksums.
import { execFileSync } from 'node:child_process';
import { createCode, kernels, PAGE_BYTES, type Code } from '../src/codec/index.js';
import { solve } from '../src/codec/layout.js';
import { pick } from '../src/codec/matrix.js';
import { at, must, range } from '../src/system/collections.js';
import { buildIsal, median, ratioOf, rounded, type Report } from './figures.js';

const BLOCK_BYTES = 1 << 20;
const ROUNDS = 7;
const SECONDS = 0.4;
const WIDTHS = [
  { zones: 6, scale: 1 },
  { zones: 8, scale: 2 },
  { zones: 10, scale: 2 },
];

/** The input of bench/isal.c that rebuilds the missing slots. */
function isalJob(code: Code, missing: readonly number[]): string {
  const counted = (items: readonly number[]) => [items.length, ...items];
  const sums = code.groups.flatMap((group) => {
    const target = group.findLast((slot) => missing.includes(slot));
    return target === undefined ? [] : [[...group.filter((slot) => slot !== target), target]];
  });
  const targets = missing.filter((slot) => !sums.some((each) => each.at(-1) === slot));
  const rows = solve(code, missing, targets);
  const sources = range(code.n).filter((slot) => rows.some((row) => row[slot]));
  const matrix = rows.flatMap((row) => [...pick(row, sources)]);
  return [code.n, ...counted(sources), ...counted(targets), ...matrix, sums.length, ...sums.flatMap(counted)].join(' ');
}

function timeIsal(code: Code, missing: readonly number[], tileBytes: number) {
  const args = [code.kernel === 'avx2' ? 'avx2' : 'best', tileBytes, BLOCK_BYTES, SECONDS].map(String);
  const output = execFileSync('build/isal', args, { input: isalJob(code, missing), encoding: 'utf8' });
  const [perSecond, total] = output.split(' ').map(Number);
  return { perSecond: must(perSecond), total };
}

function timeOurs(code: Code, stripe: readonly Uint8Array[], missing: readonly number[]) {
  const checksums = new Uint32Array((code.n * BLOCK_BYTES) / PAGE_BYTES);
  const start = performance.now();
  let rounds = 0;
  for (; performance.now() - start < SECONDS * 1000; rounds++) code.fill(stripe, missing, checksums);
  const perSecond = (rounds * 1000) / (performance.now() - start);
  return { perSecond, total: checksums.reduce((total, each) => (total + each) >>> 0) };
}

function compare(code: Code, missing: readonly number[]) {
  const stripe = range(code.n).map((slot) => Buffer.alloc(BLOCK_BYTES).map((_, i) => (i * 7 + slot * 31) % 251));
  const trials = [4, 8, 16, 32, 64].map((kib) => ({ bytes: kib << 10, ...timeIsal(code, missing, kib << 10) }));
  const tile = at(
    trials.sort((a, b) => b.perSecond - a.perSecond),
    0,
  );
  const rounds = range(ROUNDS).map(() => [timeOurs(code, stripe, missing), timeIsal(code, missing, tile.bytes)]);
  if (rounds.flat().some(({ total }) => total !== tile.total)) throw new Error('the two sides wrote different stripes');
  const speeds = (side: number) => rounds.map((round) => (at(round, side).perSecond * code.k * BLOCK_BYTES) / 1e9);
  return {
    code: `${code.k}-of-${code.n}`,
    kernel: code.kernel,
    ours: rounded(median(speeds(0))),
    isalTiled: rounded(median(speeds(1))),
    ratio: ratioOf(speeds(0), speeds(1)),
  };
}

function codesToCompare(): Code[] {
  const compared = kernels.filter((kernel, index) => index === 0 || kernel === 'avx2');
  return compared.flatMap((kernel) => WIDTHS.map((width) => createCode({ ...width, kernel })));
}

export function benchCodec(): Report {
  buildIsal();
  return {
    title: 'Encode with CRC32C, one core, GB/s of data',
    rows: codesToCompare().map((code) => compare(code, code.paritySlots)),
  };
}

export function benchDecode(): Report {
  buildIsal();
  const rows = codesToCompare().map((code) => compare(code, range(code.n / code.zones)));
  return { title: "Decode of a whole zone with CRC32C, one core, GB/s of the stripe's data", rows };
}

/** One block of each group in turn, so that a whole stripe passes through the cache. */
export function benchXor(): Report {
  execFileSync('cc', ['-O3', '-march=native', 'bench/read.c', '-o', 'build/read']);
  const rows = codesToCompare().map((code) => {
    const stripe = range(code.n).map((slot) => Buffer.alloc(BLOCK_BYTES, slot));
    const jobs = code.groups.map((group) => {
      const { reads, program } = code.planRepair({
        missing: group.slice(0, 1),
        wanted: group.slice(0, 1),
        atHand: group,
      });
      return { program, blocks: [...reads, at(group, 0)].map((slot) => at(stripe, slot)) };
    });
    const checksums = new Uint32Array((at(jobs, 0).blocks.length * BLOCK_BYTES) / PAGE_BYTES);
    const sources = code.n - jobs.length;
    const timeRepair = () => {
      const start = performance.now();
      let rounds = 0;
      for (; performance.now() - start < SECONDS * 1000; rounds++)
        for (const { program, blocks } of jobs) program.run(blocks, checksums);
      return (rounds * sources * BLOCK_BYTES) / (performance.now() - start) / 1e6;
    };
    const timeRead = () =>
      parseFloat(execFileSync('build/read', [sources, BLOCK_BYTES, SECONDS].map(String), { encoding: 'utf8' })) / 1e9;
    const rounds = range(ROUNDS).map(() => [timeRepair(), timeRead()]);
    const [ours = [], read = []] = range(2).map((side) => rounds.map((round) => at(round, side)));
    return {
      code: `${code.k}-of-${code.n}`,
      kernel: code.kernel,
      ours: rounded(median(ours)),
      onlyReading: rounded(median(read)),
      ratio: ratioOf(ours, read),
    };
  });
  return { title: 'XOR repair with CRC32C, one core, GB/s of blocks read', rows };
}
