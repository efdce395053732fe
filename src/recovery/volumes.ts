// Settles a volume that was found on the disks: fences its journal and replays it into a checkpoint, which also names
// the volume's snapshots.
import { PAGE_BYTES } from '../codec/checksum.js';
import { ErasureNode } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool } from '../crds/pool.js';
import { ErasureVolume, type Blob, type VolumeStatus } from '../crds/volume.js';
import { MemoryStore } from '../kube/memory-store.js';
import type { PoolClient } from '../pool/client.js';
import { majorityOf } from '../pool/health/journal-health.js';
import type { Catalog } from '../protocol/catalog.js';
import { FENCE } from '../protocol/journal-methods.js';
import { startOfOwnerEpoch } from '../protocol/stripe.js';
import { must } from '../system/collections.js';
import { Fault, faultOf, isFault } from '../system/fault.js';
import type { MemberId, SnapshotId } from '../system/ids.js';
import { MemberCaller } from '../volume/journal/members.js';
import { endOf } from '../volume/map/extents.js';
import { describeCheckpoint } from '../volume/metadata/stored-volume.js';
import { openVolume } from '../volume/open.js';
import { MAX_VOLUME_BYTES, quantityOf } from '../volume/requests.js';
import { OWNER_EPOCH_LEAP, type FoundVolume } from './datasets.js';

export interface FoundSnapshot {
  readonly id: SnapshotId;
  readonly name: string;
  readonly size: number;
  readonly checkpoint: Blob;
}

export interface SettledVolume {
  readonly found: FoundVolume;
  readonly name: string;
  readonly sizeBytes: number;
  readonly encrypted?: boolean | undefined;
  readonly status: Omit<VolumeStatus, 'phase'>;
  readonly snapshots: FoundSnapshot[];
  /** The ids of the journal members that answered the fence. */
  readonly readableMembers?: MemberId[];
  /** What a salvage could not save. */
  readonly warning?: string;
}

export const SALVAGE_HINT =
  'Start the agents that are missing. If their disks are gone for good, --salvage goes on without them';

export async function settleVolume(
  client: PoolClient,
  found: FoundVolume,
  catalog: Catalog | undefined,
  salvage: boolean,
): Promise<SettledVolume> {
  const { id, origin, list, entry } = found;
  const catalogued = catalog?.snapshots.filter(({ volumeId }) => volumeId === id) ?? [];
  const encrypted = entry?.encrypted ?? origin?.checkpoint.encrypted;
  const start = {
    found,
    encrypted,
    name: found.name ?? `recovered-${id}`,
    sizeBytes: found.sizeBytes ?? MAX_VOLUME_BYTES,
  };
  if (found.isRetired) {
    const dependents = list?.volume?.heirs ?? catalogued;
    const snapshots = dependents.flatMap(({ name, size = 0, ...rest }) =>
      name === undefined ? [] : [{ ...rest, name, size }],
    );
    return {
      ...start,
      status: { id, epoch: 0, origin, snapshots: dependents.map((dependent) => dependent.id).sort() },
      snapshots: undeleted(snapshots, entry),
    };
  }

  let settled: SettledVolume = {
    ...start,
    status: { id, epoch: found.ownerEpoch, origin, root: found.root },
    snapshots: catalogued,
  };
  try {
    settled = await fence(client, settled, salvage);
    if (found.members.length > 0) {
      settled = { ...settled, status: { ...settled.status, root: undefined, journal: found.members } };
      settled = await replayJournal(client, settled);
    }
    return await withManifest(client, settled);
  } catch (error) {
    const { code, message } = faultOf(error);
    if (salvage) return { ...settled, warning: `it cannot be opened as it is: ${message}` };
    throw new Fault(code, `volume ${start.name} cannot be recovered whole: ${message}. ${SALVAGE_HINT}`);
  }
}

const undeleted = (snapshots: FoundSnapshot[], entry: FoundVolume['entry']) =>
  snapshots.filter(({ id }) => !entry?.deleted.includes(id));

/** Shuts out any engine that is still running, and checks that enough journal members answer to have every flush. */
async function fence({ agents }: PoolClient, volume: SettledVolume, salvage: boolean): Promise<SettledVolume> {
  const { id, members, list } = volume.found;
  const listedMembers = list?.journal ?? [];
  // An earlier recovery that was cut short may have fenced at a higher owner epoch, so higher ones are tried in turn.
  for (
    let epoch = volume.status.epoch;
    epoch < volume.status.epoch + 64 * OWNER_EPOCH_LEAP;
    epoch += OWNER_EPOCH_LEAP
  ) {
    const caller = new MemberCaller(agents, id, startOfOwnerEpoch(epoch));
    const answers = await Promise.all(members.map((member) => caller.call(member, FENCE, {}).catch(faultOf)));
    if (answers.some((answer) => isFault(answer, 'Fenced'))) continue;
    const readableMembers = members.filter((_, index) => !isFault(answers[index])).map((member) => member.id);
    const readableCount = readableMembers.filter((member) => listedMembers.includes(member)).length;
    const shortfall =
      listedMembers.length > 0 && readableCount < majorityOf(listedMembers)
        ? `only ${readableCount} of the ${listedMembers.length} members of its journal can be read`
        : undefined;
    if (shortfall && !salvage) throw new Fault('Unavailable', shortfall);
    return {
      ...volume,
      status: { ...volume.status, epoch },
      readableMembers,
      warning: shortfall && `${shortfall}, so its last minute of writes may be gone`,
    };
  }
  throw new Fault('Conflict', 'another process keeps taking its journal');
}

/** The engine runs against a private in-memory store, so that nothing else can take the volume before it is whole. */
async function replayJournal(client: PoolClient, volume: SettledVolume): Promise<SettledVolume> {
  const { system, network, pool, agents } = client;
  const { name } = volume;
  const store = new MemoryStore(system);
  await store.create(ErasurePool, pool);
  await store.create(ErasurePlacement, { metadata: pool.metadata, spec: agents.view.placement.spec });
  for (const node of client.nodes()) await store.create(ErasureNode, node);
  const spec = { pool: pool.metadata.name, size: quantityOf(volume.sizeBytes), encrypted: volume.encrypted };
  await store.create(ErasureVolume, { metadata: { name }, spec, status: { ...volume.status, phase: 'Ready' } });

  const engine = await openVolume({ system, network, store }, name, {
    node: 'the recovery',
    leaseMs: 15_000,
    // The members that were found belong to several runs, so a majority of them would prove nothing.
    salvage: true,
    readableMembers: volume.readableMembers,
    keepsSnapshots: true,
    keyless: true,
  });
  const {
    device,
    parts: { map },
  } = engine;
  // The volume may have been grown, and written beyond its old size, after its last live list was published.
  const ends = [map.recent, map.frozen]
    .map((layer) => layer?.all().at(-1))
    .map((last) => (last ? endOf(last) * PAGE_BYTES : 0));
  if (Math.max(...ends) - device.size >= PAGE_BYTES) device.size = Math.max(...ends);
  await engine.release();
  return { ...volume, sizeBytes: device.size, status: must((await store.get(ErasureVolume, name))?.status) };
}

async function withManifest({ agents }: PoolClient, volume: SettledVolume): Promise<SettledVolume> {
  const { found, status } = volume;
  // A clone with no checkpoint of its own has its origin's, whose name and snapshots are not the clone's.
  if (status.root?.owner !== found.id) return { ...volume, snapshots: [] };
  const manifest = await describeCheckpoint(agents, status.root);
  const snapshots = manifest.snapshots.map((each) => ({ ...each, checkpoint: must(each.checkpoint) }));
  return {
    ...volume,
    name: found.name ?? manifest.volume.name,
    encrypted: manifest.encrypted ?? volume.encrypted,
    sizeBytes: Math.max(found.sizeBytes === undefined ? 0 : volume.sizeBytes, manifest.volume.size),
    status: { ...status, snapshots: snapshots.map(({ id }) => id).sort() },
    snapshots: undeleted(snapshots, found.entry),
  };
}
