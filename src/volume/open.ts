// Becoming a volume's owner: by resuming this node's last run of it, or else by taking it over.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { isEncrypted, type Blob } from '../crds/volume.js';
import { openPool, openSketch, type Cluster, type PoolClient } from '../pool/client.js';
import { sampleNewestHead } from '../pool/lists/fetch.js';
import { ownerEpochOf } from '../protocol/stripe.js';
import { Fault, ignoring, isFault } from '../system/fault.js';
import { isId, type OwnerToken } from '../system/ids.js';
import { withLogFields } from '../system/system.js';
import type { Engine } from './engine.js';
import { expectKeyFits } from './frames/unlock.js';
import { journalShape } from './journal/members.js';
import { expectNew } from './ownership/orphaned.js';
import { takeVolume } from './ownership/ownership.js';
import { findVolume, sizeBytesOf } from './provision.js';
import { startRun, type OpenOptions } from './start-run.js';
import { LocalFiles, type EngineState } from './write/local-files.js';

/** The name of a volume's directory within a state directory. It holds one directory for each tenure's token. */
export const directoryNameOf = (name: string): string =>
  name.length <= 200 ? name : createHash('sha256').update(name).digest('hex');

const loggingAs = (cluster: Cluster, volume: string): Cluster => ({
  ...cluster,
  system: withLogFields(cluster.system, { volume }),
});

/** Goes on with the tenure that the token names, and never starts another. Throws Fenced if that tenure is over. */
export async function resumeVolume(
  given: Cluster,
  name: string,
  token: OwnerToken,
  options: OpenOptions & Required<Pick<OpenOptions, 'state'>>,
): Promise<Engine> {
  const cluster = loggingAs(given, name);
  const { directory, boot } = options.state;
  const local = await LocalFiles.open(cluster.system, directory, join(directory, directoryNameOf(name), token));
  if (!local) throw new Fault('Conflict', `another process is serving volume ${name} from ${directory}`);
  try {
    if (local.state?.boot !== boot) throw new Fault('Fenced', `the local files of volume ${name} are gone`);
    return await resume(cluster, name, options, local, local.state);
  } catch (error) {
    await (isFault(error, 'Fenced') ? local.discard() : local.close());
    throw error;
  }
}

export async function openVolume(given: Cluster, name: string, options: OpenOptions): Promise<Engine> {
  const cluster = loggingAs(given, name);
  const { system } = cluster;
  const { state } = options;
  const home = state && join(state.directory, directoryNameOf(name));
  const deadTokens = [...(options.deadTokens ?? [])];
  const stale: LocalFiles[] = [];
  try {
    for (const token of home ? await system.files.list(home) : []) {
      const local =
        state && home && isId<'token'>(token) && (await LocalFiles.open(system, state.directory, join(home, token)));
      if (!local) continue;
      const last = local.state?.boot === state.boot && !options.salvage ? local.state : undefined;
      const engine = last && (await resume(cluster, name, options, local, last).catch(ignoring('Fenced')));
      if (engine) return engine;
      stale.push(local);
      deadTokens.push(token);
    }
    return await takeOver(cluster, name, { ...options, deadTokens }, stale);
  } finally {
    for (const local of stale) await local.close();
  }
}

/** Keeps the owner epoch, and so needs no API server. */
async function resume(
  cluster: Cluster,
  name: string,
  options: OpenOptions,
  local: LocalFiles,
  last: EngineState,
): Promise<Engine> {
  const restarts = last.restarts + 1;
  // The count is synced before any message is sent: of two runs with the same count, the dead one could fence the live.
  await local.save({ restarts });
  return startRun(name, options, {
    kind: 'resume',
    client: openSketch(cluster, last.sketch),
    tenure: last.claim,
    restarts,
    sizeBytes: last.size,
    compression: last.compression,
    encrypted: last.encrypted,
    sets: last.sets,
    origin: last.origin,
    local,
  });
}

/**
 * Raises the owner epoch. Only then are the `stale` files of earlier tenures discarded, and taken out of that array.
 */
async function takeOver(cluster: Cluster, name: string, options: OpenOptions, stale: LocalFiles[]): Promise<Engine> {
  const { state } = options;
  const found = await findVolume(cluster.store, name);
  const client = await openPool(cluster, found.spec.pool);
  try {
    // This throws for a pool that is too small for a journal.
    journalShape(client.agents.view.placement);
    const listedRoot = await expectCurrent(client, name);
    const lastRoot = found.status.journal ? listedRoot : found.status.root;
    if (!options.keyless) await expectKeyFits(client.agents, found, lastRoot, options.keyring);
    const [volume, tenure] = await takeVolume(cluster, name, options);
    const { journal, root, origin } = volume.status ?? {};
    for (const files of stale.splice(0)) await files.discard();
    const path = state && join(state.directory, directoryNameOf(name), tenure.token);
    const local = state && path ? await LocalFiles.open(cluster.system, state.directory, path) : undefined;
    return await startRun(name, options, {
      kind: journal && !found.status.owner?.yields ? 'takeover' : 'open',
      client,
      tenure,
      restarts: 0,
      sizeBytes: sizeBytesOf(volume),
      compression: volume.spec.compression ?? volume.status?.compression,
      encrypted: isEncrypted(volume),
      sets: journal ? [journal] : [],
      root,
      origin,
      local,
    });
  } catch (error) {
    await client.close();
    throw error;
  }
}

/**
 * A resource from a backup of etcd has an old root. An owner that started from it would free all that came after.
 * Returns the root that the agents know.
 */
async function expectCurrent(client: PoolClient, name: string): Promise<Blob | undefined> {
  const { agents, store } = client;
  const list = await sampleNewestHead(agents, (await findVolume(store, name)).status.id);
  // The resource is read after the list, since an owner raises its epoch before it publishes one.
  const volume = await findVolume(store, name);
  const { status } = volume;
  if (list?.owner === status.id && ownerEpochOf(list.version) > status.epoch)
    throw new Fault(
      'Conflict',
      `the ErasureVolume ${name} is older than its data, as after a restore of etcd; run unilrc recover`,
    );
  if (status.epoch === 0) await expectNew(store, client, volume);
  return list?.root;
}
