// Starts a run for an owner that open.ts has established: recovers the journal, loads the last checkpoint, replays what
// came after it, and builds the engine.
import { DEFERRED_TERM_MS } from '../crds/engine-lease.js';
import type { Blob, Compression, Member, VolumeStatus } from '../crds/volume.js';
import { largestBlockBytes, type PoolClient } from '../pool/client.js';
import { surveyPool } from '../pool/health/survey.js';
import { LiveLists } from '../pool/lists/live-lists.js';
import { encodeEntry } from '../protocol/journal-methods.js';
import { newRun } from '../protocol/stripe.js';
import { ensure, Lru } from '../system/collections.js';
import { AGENT_AWAY, Fault, ignoring, isFault } from '../system/fault.js';
import type { MemberId, VolumeId } from '../system/ids.js';
import { tolerating } from '../system/system.js';
import type { ReadCache } from './cache/read-cache.js';
import { DeviceState } from './device-state.js';
import { Engine, sketchOf } from './engine.js';
import type { Keyring } from './frames/keys.js';
import { DEFAULT_COMPRESSION, Packer } from './frames/packer.js';
import { unlock } from './frames/unlock.js';
import { Journal } from './journal/journal.js';
import { MemberCaller } from './journal/members.js';
import { Membership, membersOf } from './journal/membership.js';
import { decodeRecord, rootOf, rootRecord } from './journal/records.js';
import { recoverTail } from './journal/recover-tail.js';
import { replay } from './journal/replay.js';
import type { Replica } from './journal/replica.js';
import type { Manifest } from './map/manifest.js';
import { PageMap } from './map/page-map.js';
import { MemoryBudget, MemoryShare } from './memory-budget.js';
import { loadIndex, manifestAt } from './metadata/load-index.js';
import type { PagedManifest } from './metadata/manifest.js';
import { SWEPT } from './metadata/sweep.js';
import type { Meter, StartKind } from './meter.js';
import type { TenureLease } from './ownership/engine-lease.js';
import { Ownership, type TakeOptions, type Tenure } from './ownership/ownership.js';
import type { Parts } from './parts.js';
import { BlobReader } from './read/blob-reader.js';
import { SegmentReader } from './read/segment-reader.js';
import { RunContext } from './run-context.js';
import { isLaterRoot } from './space/last-root.js';
import { LiveSet } from './space/live-set.js';
import { ScatteredRanges } from './space/scattered-ranges.js';
import type { SnapshotWatch } from './space/snapshot-watch.js';
import { TUNING, type Tuning } from './tuning.js';
import type { LocalFiles } from './write/local-files.js';
import { SegmentMemory } from './write/segment-memory.js';
import { StripeWriter } from './write/stripe-writer.js';
import { WriteThrottle } from './write/throttle.js';
import { WriteBuffer } from './write/write-buffer.js';
import { ZoneTraffic } from './zone-traffic.js';

const OPEN_MS = 120_000;

export interface OpenOptions extends TakeOptions {
  /** A directory that exists, and the kernel's boot id. Without them, only flushed writes outlive the process. */
  readonly state?: { readonly directory: string; readonly boot: string };
  /** Do without a majority of the journal, at the risk of losing flushed writes. */
  readonly salvage?: boolean;
  /** With `salvage`, the ids of members that must answer all the same. */
  readonly readableMembers?: readonly MemberId[];
  /** Leave the snapshots as they are, whatever the resources say. */
  readonly keepsSnapshots?: boolean;
  /** An encrypted volume needs one, and any other refuses it. */
  readonly keyring?: Keyring | undefined;
  /** For an owner that neither reads nor writes, and so needs no keyring. */
  readonly keyless?: boolean;
  readonly tuning?: Tuning;
  readonly meter?: Meter;
  /** The zone that it runs in. By default that is the zone of `node`, if it is a Node. */
  readonly zone?: string | undefined;
  /** These four are shared by the volumes of a node's engine. */
  readonly engineLease?: TenureLease;
  readonly budget?: MemoryBudget;
  readonly snapshotWatch?: SnapshotWatch;
  readonly readCache?: ReadCache | undefined;
}

/** What a run starts from: taken from the ErasureVolume, or on a resume from the local files. */
export interface RunStart {
  readonly kind: StartKind;
  readonly client: PoolClient;
  readonly tenure: Tenure;
  readonly restarts: number;
  readonly sizeBytes: number;
  readonly compression?: Compression | undefined;
  readonly encrypted?: boolean | undefined;
  /** The journal's members: two sets during a change. With none the volume was released, and `root` is all there is. */
  readonly sets: Member[][];
  readonly root?: Blob;
  readonly origin?: VolumeStatus['origin'];
  readonly local?: LocalFiles;
}

export async function startRun(name: string, options: OpenOptions, start: RunStart): Promise<Engine> {
  const engine = await startLocked(name, options, start);
  if (options.keyless) return engine;
  const { context } = engine.parts;
  const late = () => new Fault('Unavailable', `the key of volume ${name} cannot be stored: nodes or room are lacking`);
  const cancel = context.system.clock.after(OPEN_MS, () => context.end(late()));
  try {
    await unlock(engine, options.keyring);
    return engine;
  } catch (error) {
    // A tenure that was resumed stays as it was found, for whoever comes with the key.
    if (start.kind === 'resume') await engine.halt();
    else await engine.release().catch(tolerating(context.system, 'releasing a locked volume', 'Fenced', ...AGENT_AWAY));
    throw error;
  } finally {
    cancel();
  }
}

async function startLocked(name: string, options: OpenOptions, start: RunStart): Promise<Engine> {
  const { kind, client, tenure, restarts, local } = start;
  const { clock, log } = client.system;
  const startMs = clock.now();
  const context = new RunContext(client.system, name, options.meter);
  const ownership = new Ownership(client, context, tenure);
  const interrupt = () => context.end(new Fault('Stopped', 'interrupted'));
  const late = () =>
    context.end(new Fault('Unavailable', `volume ${name} cannot be opened, as too many nodes are out of reach`));
  const cancel = clock.after(OPEN_MS, late);
  options.signal?.addEventListener('abort', interrupt);
  keepLease(context, ownership, client, options);
  try {
    const engine = await buildEngine(context, ownership, options, start);
    const durationMs = Math.round(clock.now() - startMs);
    const fields = { ownerEpoch: tenure.epoch, restarts, journalBytes: engine.parts.journal.bytes, durationMs };
    if (kind === 'open') log.debug(fields, 'the volume was opened');
    else if (kind === 'resume') log.info(fields, 'the volume was resumed from its local files');
    else log.info({ ...fields, salvage: options.salvage }, 'the volume was taken over from its last owner');
    context.meter?.started(name, kind);
    return engine;
  } catch (error) {
    if (isFault(error)) context.end(error);
    await client.close();
    if (!isFault(context.signal.reason, 'Fenced')) await local?.close();
    context.signal.throwIfAborted();
    throw error;
  } finally {
    cancel();
    options.signal?.removeEventListener('abort', interrupt);
  }
}

/** Once the pool has format 2, every process knows the engine's Lease, and the volume's own is written a last time. */
function keepLease(context: RunContext, ownership: Ownership, { agents }: PoolClient, options: OpenOptions): void {
  const { engineLease, leaseMs } = options;
  engineLease?.hold(ownership.tenure.token, context.signal);
  context.loop('the Lease', leaseMs / 3, async () => {
    const defers = engineLease !== undefined && agents.view.placement.format >= 2;
    // Ownership is confirmed first, since a run that has been replaced must not keep its successor's Lease alive.
    await ownership.confirm();
    await ownership.renew(defers ? DEFERRED_TERM_MS : leaseMs);
    return defers ? DEFERRED_TERM_MS / 3 : undefined;
  });
}

async function buildEngine(
  context: RunContext,
  ownership: Ownership,
  options: OpenOptions,
  start: RunStart,
): Promise<Engine> {
  const { client, tenure, restarts, local, origin } = start;
  const { leaseMs, keepsSnapshots, snapshotWatch, budget = new MemoryBudget() } = options;
  const share = new MemoryShare(budget, context.system.clock, options.tuning ?? TUNING, context.signal);
  const { tuning } = share;
  const { agents } = client;
  const { code } = agents.view.placement;
  const traffic = new ZoneTraffic(context, client, options);
  const run = newRun(context.system, tenure.epoch, restarts);
  const caller = new MemberCaller(agents, tenure.id, run);
  const { tail, sets } = await findTail(context, caller, start, options);
  const records = tail.entries.map(decodeRecord);
  const root = rootOf(tail);
  const blobs = new BlobReader(agents);
  const manifest = await manifestAt(blobs, root);
  const [nextSegment, sizeBytes] = [manifest?.nextSegment ?? 1, Math.max(start.sizeBytes, manifest?.volume.size ?? 0)];

  const blockBytes = largestBlockBytes(client.pool);
  const liveSet = new LiveSet(tenure.id, run, code.k);
  const stripeWriter = new StripeWriter(context, agents, liveSet, Math.min(blockBytes, 1 << 20));
  const journal = new Journal(context, caller, tail);
  const map = new PageMap();
  const mapCache: Parts['mapCache'] = budget.mapCache ?? new Lru(tuning.mapCacheBytes);
  const deviceState = new DeviceState(context, sizeBytes, share);
  const packer = packerFor(start, manifest, map);
  const parts: Parts = {
    context,
    tuning,
    share,
    deviceState,
    stripeWriter,
    liveSet,
    journal,
    map,
    mapCache,
    blobs,
    upkeepBlobs: new BlobReader(traffic.upkeepAgents),
    readCache: options.readCache,
    scattered: new ScatteredRanges(context.system.clock),
    segments: new SegmentReader(blobs, mapCache),
    packer,
    throttle: new WriteThrottle(context, deviceState),
    local,
    sealedSegments: new Map(),
    memory: new SegmentMemory(code, blockBytes, () => share.segmentBytes),
  };
  const replayed = replay(parts, nextSegment, records, (await local?.readWrites()) ?? []);
  const writeBuffer = new WriteBuffer(parts, replayed.nextSegment);
  const swept = records.flatMap(({ type, data }) =>
    type === 'swept' ? SWEPT.decode(data, 'a record of the journal') : [],
  );
  const source = { agents, root, manifest, swept, newestList: () => newestList(client, tenure.id) };
  parts.map.index = await loadIndex(parts, writeBuffer, source);
  // A salvage may have gone back behind changes that some agent has had, and that no later change would undo.
  if (options.salvage) await parts.map.index.listEverything().catch(ignoring('Unavailable', 'Damaged'));

  const membership = new Membership(parts, client, ownership, leaseMs);
  const replicas = new Map<MemberId, Replica>();
  journal.configure(
    sets.map((set) => set.map((member) => ensure(replicas, member.id, () => journal.replicaOf(member, false)))),
  );
  // The recovered tail may be on too few members, so it is committed again under this run before anything rests on it.
  await (sets.length > 0 ? journal.commit() : membership.create());
  if (local && !local.state) {
    local.state = {
      claim: tenure,
      boot: options.state?.boot ?? '',
      restarts,
      size: sizeBytes,
      origin,
      compression: packer.wanted,
      encrypted: packer.encryption && true,
      sets: journal.sets.map(membersOf),
      sketch: sketchOf(client),
    };
    await local.save({});
  }
  // Without this check, each run on a full pool would accept some writes, and so use up more of the reserve.
  await stripeWriter.checkRoom();
  await writeBuffer.sealReplayed(replayed.unsealed);
  return new Engine({ ...parts, client, ownership, membership, writeBuffer, traffic }, nextSegment, {
    leaseMs,
    origin,
    keepsSnapshots,
    snapshotWatch,
  });
}

/** A volume from before compression keeps none until it is asked for. */
function packerFor(start: RunStart, manifest: Manifest | PagedManifest | undefined, map: PageMap): Packer {
  const paged = manifest && 'metadata' in manifest ? manifest : undefined;
  const compression = start.compression ?? paged?.compression ?? (manifest ? 'none' : DEFAULT_COMPRESSION);
  // Only the first checkpoint follows the resource, or a wrong one could lock plain data away for good.
  const encryption = !manifest && start.encrypted ? {} : paged?.encryption;
  return new Packer(start.client.system, compression, encryption, () => map.index.takesFrames);
}

/** Asks the agents, and so needs no API server. */
const newestList = async ({ agents }: PoolClient, volumeId: VolumeId) =>
  (await surveyPool(agents, new LiveLists(), [], false)).lists.get(volumeId);

/** The journal's entries to start from, and the members that stay. With no `sets`, a new journal must be made. */
async function findTail(
  context: RunContext,
  caller: MemberCaller,
  { sets, root, client }: RunStart,
  options: OpenOptions,
) {
  const { salvage, readableMembers } = options;
  const onlyRoot = (blob?: Blob) => ({ first: 0, entries: [encodeEntry(0, rootRecord(blob))] });
  const found = sets.length > 0 ? await recoverTail(context, caller, sets, salvage, readableMembers) : onlyRoot(root);
  if (found && (!salvage || sets.length === 0)) return { tail: found, sets };
  // A salvaged copy may be older than the published root, and then name stripes that have been freed since.
  const list = await newestList(client, caller.volume);
  if (!list && !found)
    throw new Fault('Unavailable', `no node within reach knows a checkpoint of volume ${context.name}`);
  return {
    tail: found && !isLaterRoot(caller.volume, list?.root, rootOf(found)) ? found : onlyRoot(list?.root),
    sets: [],
  };
}
