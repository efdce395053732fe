// unilrc volume create, grow, set, rekey, list and delete.
import { createEncryptedVolume, storeKey } from '../../admin/volume-keys.js';
import { createVolume, deleteVolume, volumeSpecFor } from '../../admin/volumes.js';
import { ErasureVolume, isEncrypted, type Compression, type VolumeResource } from '../../crds/volume.js';
import { byName } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { inBytes, table } from '../../system/format.js';
import { isVisible, sizeBytesOf } from '../../volume/provision.js';
import { growVolume, setCompression } from '../../volume/requests.js';
import { withCluster } from '../connect.js';
import { checkName, leaseMsFor, type Globals } from '../input/arguments.js';
import { readKeyFile } from '../input/key-file.js';
import { report } from '../output/terminal.js';

const NO_SPACE = { logicalBytes: 0, compressedBytes: 0, snapshotBytes: 0, garbageBytes: 0, rawBytes: 0 };

function describe(volume: VolumeResource) {
  const { metadata, spec, status } = volume;
  const { phase = 'Pending', usedBytes = 0, journalBytes = 0, owner } = status ?? {};
  return {
    name: metadata.name,
    pool: spec.pool,
    size: sizeBytesOf(volume),
    phase,
    usedBytes,
    journalBytes,
    // The controller's upkeep keeps nobody from the volume.
    owner: owner?.yields ? undefined : owner?.node,
    compression: spec.compression ?? status?.compression,
    encrypted: isEncrypted(volume),
    ...(status?.space ?? NO_SPACE),
  };
}

export interface CreateFlags {
  readonly size?: number;
  readonly from?: string;
  readonly compression?: Compression;
  readonly keyFile?: string;
}

export async function create(globals: Globals, name: string, flags: CreateFlags): Promise<void> {
  const { size, from, compression, keyFile } = flags;
  checkName('volume', name);
  if (from !== undefined) checkName('snapshot', from);
  else if (size === undefined) throw new Fault('Invalid', 'give --size, or --from a snapshot');
  const passphrase = keyFile === undefined ? undefined : await readKeyFile(keyFile);
  const wanted = { pool: globals.pool, sizeBytes: size, snapshot: from, compression, encrypted: passphrase && true };
  const volume = await withCluster(globals, async (cluster) => {
    const spec = await volumeSpecFor(cluster, wanted);
    if (!passphrase) return createVolume(cluster, name, spec);
    return createEncryptedVolume(cluster, name, spec, passphrase, leaseMsFor(globals));
  });
  report(globals, describe(volume), [`Made volume ${name}, ${inBytes(sizeBytesOf(volume))}.`]);
}

export async function grow(globals: Globals, name: string, sizeBytes: number): Promise<void> {
  checkName('volume', name);
  const volume = await withCluster(globals, (cluster) => growVolume(cluster, name, sizeBytes));
  report(globals, describe(volume), [
    `Volume ${name} has ${inBytes(sizeBytesOf(volume))}. An NBD client sees that when it next connects.`,
  ]);
}

export async function set(globals: Globals, name: string, compression: Compression): Promise<void> {
  checkName('volume', name);
  const volume = await withCluster(globals, (cluster) => setCompression(cluster, name, compression));
  const when = isEncrypted(volume) ? 'while it is served' : 'in the background';
  report(globals, describe(volume), [`Volume ${name} has compression ${compression}. Its data is rewritten ${when}.`]);
}

export async function rekey(
  globals: Globals,
  name: string,
  flags: { keyFile: string; newKeyFile: string },
): Promise<void> {
  checkName('volume', name);
  if (flags.keyFile === '-' && flags.newKeyFile === '-')
    throw new Fault('Invalid', 'only one of the two files can be standard input');
  const secrets = {
    previousPassphrase: await readKeyFile(flags.keyFile),
    passphrase: await readKeyFile(flags.newKeyFile),
  };
  await withCluster(globals, (cluster) => storeKey(cluster, name, secrets, leaseMsFor(globals)));
  report(globals, { name }, [`Volume ${name} has the new passphrase. Clones that have been served keep their own.`]);
}

const COLUMNS = ['NAME', 'POOL', 'SIZE', 'USED', 'ONLY IN JOURNAL', 'PHASE', 'OWNER'];
const SPACE_COLUMNS = ['STORED AS', 'LOGICAL', 'COMPRESSED', 'SNAPSHOTS', 'GARBAGE', 'RAW'];

export async function list(globals: Globals): Promise<void> {
  const all = await withCluster(globals, ({ store }) => store.list(ErasureVolume));
  const volumes = all
    .filter((volume) => isVisible(volume) && (globals.pool ?? volume.spec.pool) === volume.spec.pool)
    .map(describe);
  volumes.sort((a, b) => byName(a.name, b.name));
  const rows = volumes.map((each) => [
    each.name,
    each.pool,
    ...[each.size, each.usedBytes, each.journalBytes].map(inBytes),
    each.phase,
    each.owner ?? '-',
    `${each.compression ?? '-'}${each.encrypted ? '+encrypted' : ''}`,
    ...[each.logicalBytes, each.compressedBytes, each.snapshotBytes, each.garbageBytes, each.rawBytes].map(inBytes),
  ]);
  report(globals, volumes, rows.length > 0 ? table([[...COLUMNS, ...SPACE_COLUMNS], ...rows]) : []);
}

export async function remove(globals: Globals, name: string): Promise<void> {
  checkName('volume', name);
  await withCluster(globals, (cluster) => deleteVolume(cluster, name, leaseMsFor(globals)));
  report(globals, { name }, [`Deleted volume ${name}.`]);
}
