// unilrc volume serve: runs one volume's engine, and exports it over NBD until interrupted.
import { once } from 'node:events';
import { hostname } from 'node:os';
import { join, resolve } from 'node:path';
import { bootId } from '../../daemons/boot-id.js';
import { keepHeapSmall } from '../../daemons/heap.js';
import { identityCache } from '../../daemons/identity-cache.js';
import { loggingSystem } from '../../daemons/logging.js';
import { madePrivate, volumeStateDirectory } from '../../daemons/state-directory.js';
import { clearSocketPath, serveNbd } from '../../nbd/server.js';
import type { Cluster } from '../../pool/client.js';
import { AGENT_AWAY } from '../../system/fault.js';
import { inBytes } from '../../system/format.js';
import type { LogLevel } from '../../system/logger.js';
import { tolerating } from '../../system/system.js';
import { readCacheFor, type CacheSettings } from '../../volume/cache/read-cache.js';
import type { Engine } from '../../volume/engine.js';
import { Keyring } from '../../volume/frames/keys.js';
import { openVolume } from '../../volume/open.js';
import { withCluster } from '../connect.js';
import { checkName, leaseMsFor, type Globals } from '../input/arguments.js';
import { readKeyFile } from '../input/key-file.js';
import { interruption, report } from '../output/terminal.js';

const MEMORY_CACHE_BYTES = 64 << 20;

export interface ServeFlags extends CacheSettings {
  readonly zone?: string;
  readonly socket: string;
  readonly force?: boolean;
  readonly salvage?: boolean;
  readonly keyFile?: string;
  readonly stateDir?: string;
  readonly logLevel: LogLevel;
}

export async function serve(globals: Globals, name: string, flags: ServeFlags): Promise<void> {
  checkName('volume', name);
  const keyring =
    flags.keyFile === undefined ? undefined : new Keyring({ passphrase: await readKeyFile(flags.keyFile) });
  await clearSocketPath(flags.socket);
  keepHeapSmall();
  const signal = interruption(60_000);
  const system = loggingSystem('volume', flags.logLevel);
  const { cacheSize, zone } = flags;
  const cacheDir = flags.cacheDir && (await madePrivate(flags.cacheDir));
  const readCache = readCacheFor(
    system,
    { cacheDir, cacheSize },
    (cacheDir ? undefined : cacheSize) ?? MEMORY_CACHE_BYTES,
  );
  let directory = flags.stateDir ?? join(globals.local ?? '', 'engines');
  const cacheFor = async (server: string) => {
    directory = await volumeStateDirectory(flags.stateDir, server);
    return identityCache(system, directory);
  };
  const run = async (cluster: Cluster) => {
    const state = { directory: await madePrivate(directory), boot: await bootId() };
    const { force, salvage } = flags;
    const engine = await openVolume(cluster, name, {
      node: hostname(),
      leaseMs: leaseMsFor(globals),
      force,
      salvage,
      keyring,
      state,
      zone,
      readCache,
      signal,
    });
    await exportUntilStopped(engine, flags.socket, signal, () => {
      const { size } = engine.device;
      const uri = `nbd+unix:///?socket=${encodeURIComponent(resolve(flags.socket)).replaceAll('%2F', '/')}`;
      report(globals, { name, size, uri }, [`Serving volume ${name}, ${inBytes(size)}, at ${uri}`]);
    });
  };
  await withCluster(globals, run, system, cacheFor);
  process.exitCode = 0;
}

async function exportUntilStopped(
  engine: Engine,
  socket: string,
  signal: AbortSignal,
  onReady: () => void,
): Promise<void> {
  const { context } = engine.parts;
  const server = await serveNbd(socket, context.name, engine.device, context.system.log).catch(
    async (error: unknown) => {
      await engine
        .release()
        .catch(tolerating(context.system, 'releasing a volume that could not be exported', ...AGENT_AWAY, 'Fenced'));
      throw error;
    },
  );
  onReady();
  if (!signal.aborted) await Promise.race([context.ended, once(signal, 'abort')]);
  await server.close();
  // Replaces the signal's exit code, so that a failure below is not mistaken for a plain interruption.
  process.exitCode = 1;
  if (context.signal.aborted) throw await engine.ended;
  await engine.release();
}
