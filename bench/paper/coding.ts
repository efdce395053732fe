// The experiments that use only one core: decoding a block, and XOR against multiplication.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { kernels } from '../../src/codec/addon.js';
import type { Code } from '../../src/codec/code.js';
import { Program } from '../../src/codec/program.js';
import { at, range } from '../../src/system/collections.js';
import { buildIsal } from '../figures.js';

/** Milliseconds to rebuild a block of 1 MiB from memory, as the mean over every slot, in a run of each code in turn. */
export function timeDecoding(codes: readonly Code[], runs: number): number[][] {
  const data = range(at(codes, 0).k).map(() => randomBytes(1 << 20));
  const output = Buffer.alloc(1 << 20);
  const rounds = codes.map((code) => {
    const [stripe, slots] = [code.encode(data), range(code.n)];
    // A stride of 11 keeps a group from being in the cache for its next slot.
    const jobs = slots.map((index) => {
      const slot = (index * 11) % code.n;
      const { reads, program } = code.planRepair({ missing: [slot], wanted: [slot], atHand: slots });
      return { program, blocks: [...reads.map((each) => at(stripe, each)), output], expected: at(stripe, slot) };
    });
    for (const { program, blocks, expected } of jobs) {
      program.run(blocks);
      if (!output.equals(expected)) throw new Error(`${code.family} decoded a wrong block`);
    }
    return () => {
      const startMs = performance.now();
      for (const { program, blocks } of jobs) program.run(blocks);
      return (performance.now() - startMs) / code.n;
    };
  });
  const times = range(runs).map(() => rounds.map((round) => round()));
  return codes.map((_, index) => times.map((run) => at(run, index)));
}

export interface XorResult {
  library: string;
  blockBytes: number;
  /** GB/s of input in each run. */
  xor: number[];
  multiply: number[];
}

/** Two blocks into one, with coefficients 1 and 1, and then 7 and 29. */
export function timeXor(runs: number): XorResult[] {
  const isal = buildIsal();
  const compared = kernels.filter((kernel, index) => index === 0 || kernel === 'avx2');
  return [64 << 20, 64 << 10].flatMap((blockBytes) => {
    const blocks = range(3).map(() => Buffer.alloc(blockBytes, 1));
    const ours = (kernel: string) => (isXor: boolean) => {
      const program = Program.combining([isXor ? Uint8Array.of(1, 1) : Uint8Array.of(7, 29)], 2, kernel);
      const startMs = performance.now();
      let count = 0;
      for (; performance.now() - startMs < 100; count++) program.run(blocks);
      return (1000 * count) / (performance.now() - startMs);
    };
    const theirs = (isXor: boolean) => {
      const input = isXor ? '3 0 0 1 3 0 1 2' : '3 2 0 1 1 2 7 29 0';
      return parseFloat(
        execFileSync(isal, ['avx2', blockBytes, blockBytes, 0.1, 'plain'].map(String), { input, encoding: 'utf8' }),
      );
    };
    const sides = [...compared.map((kernel) => [kernel, ours(kernel)] as const), ['ISA-L avx2', theirs] as const];
    return sides.map(([library, perSecond]) => {
      const pairs = range(runs).map(() => [true, false].map((isXor) => (perSecond(isXor) * 2 * blockBytes) / 1e9));
      return { library, blockBytes, xor: pairs.map((pair) => at(pair, 0)), multiply: pairs.map((pair) => at(pair, 1)) };
    });
  });
}
