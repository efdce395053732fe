// Loads native/addon.cc, and picks its kernel.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

/** Adds coefficient times source to each target. Targets start as zero. */
export interface Step {
  sources: Uint32Array;
  targets: Uint32Array;
  /** A row for each target. */
  coefficients: Uint8Array;
}

export interface Compiled {
  readonly brand: 'compiled';
}

interface Addon {
  kernels: string[];
  compile(kernel: string, blockCount: number, steps: Step[]): Compiled;
  run(program: Compiled, blocks: readonly Uint8Array[], checksums?: Uint32Array): void;
  runOffLoop(program: Compiled, blocks: readonly Uint8Array[], checksums?: Uint32Array): Promise<void>;
  pageChecksums(kernel: string, data: Uint8Array): Uint32Array;
  crc32c(data: Uint8Array): number;
}

function load(): Addon {
  const inPackage = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
  const path = inPackage('build/unilrc.node');
  // Package managers can be set to skip install scripts.
  if (!existsSync(path))
    spawnSync(process.execPath, [inPackage('scripts/build-addon.js')], { stdio: ['ignore', 2, 2] });
  if (!existsSync(path))
    throw new Error(`the native codec is not built: run node ${inPackage('scripts/build-addon.js')}`);
  return createRequire(import.meta.url)(path) as Addon;
}

export const addon = load();

/** The kernels that this CPU can run, fastest first. */
export const kernels: readonly string[] = Object.freeze([...addon.kernels]);

/** The kernel asked for, else the one that UNILRC_KERNEL names, else the fastest. */
export function chooseKernel(name = process.env.UNILRC_KERNEL || kernels[0]): string {
  if (name === undefined || !kernels.includes(name)) {
    throw new RangeError(`this CPU has no kernel named '${String(name)}'; it has ${kernels.join(', ')}`);
  }
  return name;
}
