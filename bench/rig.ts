// What the benchmarks measure: a local 6-of-12 pool of twelve agents, and its volumes.
import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { exportPath } from '../src/csi/engine-protocol.js';
import { Devices } from '../src/csi/node/devices.js';
import { must } from '../src/system/collections.js';
import { asId } from '../src/system/ids.js';
import { realSystem } from '../src/system/system.js';
import { unilrc } from './figures.js';
import type { Target } from './fio.js';
import { storedBlocks, storedBytes, type StoredBlock } from './stored-blocks.js';

export async function withScratch<T>(use: (path: string) => T | Promise<T>): Promise<T> {
  const path = mkdtempSync(join(tmpdir(), 'unilrc-bench-'));
  try {
    return await use(path);
  } finally {
    rmSync(path, { recursive: true, force: true, maxRetries: 5 });
  }
}

export async function ended(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
  if (child.kill(signal)) await once(child, 'exit');
}

export const nbdAt = (socket: string): Target => ({
  device: ['--ioengine=nbd', `--uri=nbd+unix:///?socket=${socket}`],
});

export const directTo = (path: string): Target => ({
  device: ['--ioengine=libaio', '--direct=1', `--filename=${path}`],
});

const TOKEN = asId<'token'>('0'.repeat(24));

export class Rig {
  private constructor(readonly root: string) {}

  /** `spec` is added to the pool's. */
  static run<T>(spec: object, use: (rig: Rig) => T | Promise<T>): Promise<T> {
    return withScratch(async (scratch) => {
      const [file, rig] = [join(scratch, 'pool.json'), new Rig(join(scratch, 'p'))];
      const pool = { metadata: { name: 'main' }, spec: { code: { zones: 3 }, ...spec } };
      writeFileSync(file, JSON.stringify({ apiVersion: 'unilrc.dev/v1alpha1', kind: 'ErasurePool', ...pool }));
      try {
        unilrc('local', 'up', rig.root, '-f', file, '--nodes-per-zone', '4');
        return await use(rig);
      } finally {
        rig.local('down');
      }
    });
  }

  unilrc(...args: string[]): string {
    return unilrc(...args, '--local', this.root);
  }

  local(action: 'down' | 'kill' | 'start' | 'wipe', ...targets: string[]): void {
    unilrc('local', action, this.root, ...targets);
  }

  pidOf(name: string): number {
    return Number(readFileSync(join(this.root, 'run', `${name}.pid`), 'utf8'));
  }

  /** Of one node, or of all. */
  files(node = ''): string[] {
    const home = join(this.root, 'nodes', node);
    return readdirSync(home, { recursive: true, encoding: 'utf8' }).map((path) => join(home, path));
  }

  blocks(node = ''): StoredBlock[] {
    return storedBlocks(join(this.root, 'nodes', node));
  }

  storedBytes(node = ''): number {
    return storedBytes(join(this.root, 'nodes', node));
  }

  /** Serves a new volume where a holder would look for it. */
  async withVolume<T>(gib: number, use: (volume: Target, enginePid: number) => T | Promise<T>): Promise<T> {
    this.unilrc('volume', 'create', 'bench', '--size', `${gib}Gi`);
    return this.serving('bench', use);
  }

  /** Volumes that are served side by side each need a `socket`. Unless `flags` say so, there is no read cache. The engine is killed at the end. */
  async serving<T>(
    name: string,
    use: (volume: Target, enginePid: number, engine: ChildProcess) => T | Promise<T>,
    { socket = socketIn(this.root), flags = [] as string[], env = {} } = {},
  ): Promise<T> {
    mkdirSync(dirname(socket), { recursive: true });
    const args = ['dist/cli/main.js', 'volume', 'serve', name, '--socket', socket, '--local', this.root];
    args.push('--cache-size', '0', ...flags);
    const engine = spawn(process.execPath, args, {
      stdio: ['ignore', 'pipe', 'ignore'],
      env: { ...process.env, ...env },
    });
    try {
      await Promise.race([once(engine.stdout, 'data'), once(engine, 'exit')]);
      return await use(nbdAt(socket), must(engine.pid), engine);
    } finally {
      await ended(engine);
    }
  }

  /** The volume as a pod gets it: a loop device that the holder bridges to the socket. */
  withDevice<T>(gib: number, use: (device: Target, path: string) => Promise<T>): Promise<T> {
    return withLoopDevice(this.root, gib, use);
  }
}

/** Where a holder of this directory looks for its NBD server. */
export const socketIn = (root: string): string => join(exportPath(root, TOKEN), 'socket');

export async function withLoopDevice<T>(
  root: string,
  gib: number,
  use: (device: Target, path: string) => Promise<T>,
): Promise<T> {
  execFileSync('scripts/stage.sh');
  const holder = spawn('build/stage/bin/unilrc-holder', ['hold', root], { stdio: 'ignore' });
  const devices = new Devices(realSystem(), root);
  try {
    const { path, handle } = await devices.create('bench', TOKEN, gib * 2 ** 30, { kind: 'loop' });
    await handle.close();
    return await use(directTo(path), path);
  } finally {
    await devices.remove('bench');
    await ended(holder, 'SIGTERM');
  }
}

export const withVolume = <T>(gib: number, use: (volume: Target, enginePid: number, rig: Rig) => T | Promise<T>) =>
  Rig.run({}, (rig) => rig.withVolume(gib, (volume, pid) => use(volume, pid, rig)));
