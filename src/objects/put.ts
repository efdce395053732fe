// Writing an object: raise its epoch, write the stripes, commit the root, and free the stripes that it replaces.
import { createHash } from 'node:crypto';
import { PAGE_BYTES, pageChecksums } from '../codec/checksum.js';
import { FINALIZER } from '../crds/kind.js';
import { ErasureObject, type ObjectRoot, type StoredObject } from '../crds/object.js';
import { ErasurePool } from '../crds/pool.js';
import { update } from '../crds/store.js';
import { largestBlockBytes, type PoolClient } from '../pool/client.js';
import { newDatasetId } from '../pool/lists/dataset-ids.js';
import { blockBytesFor, writeStripe } from '../pool/stripes/write.js';
import { bytesIn, newRun } from '../protocol/stripe.js';
import { poll, timestamp } from '../system/clock.js';
import { Fault, ignoring, isFault, messageOf } from '../system/fault.js';
import { asId, asObjectId, type ObjectId, type RunId } from '../system/ids.js';
import { allFinished } from '../system/limits.js';
import { Loop } from '../system/loop.js';
import { forReuse } from '../system/memory.js';
import { newId, tolerating } from '../system/system.js';
import { endPut, expectCurrent, resourceNameOf, settle, SETTLING_FAULTS } from './lifecycle.js';

const PUT_BEAT_MS = 3000;

/** With wide codes, blocks are made shorter than `blockSize` to keep a stripe within this. */
const MAX_STRIPE_BYTES = 256 << 20;

/** Fills the buffer, or as much of it as the content has left. Returns the number of bytes. */
export type Source = (into: Buffer) => Promise<number>;

export interface PutOptions {
  /** How long a stripe waits for enough nodes. */
  readonly patienceMs?: number;
  readonly signal?: AbortSignal;
  readonly onProgress?: (bytes: number) => void;
}

/** How many stripes a transfer keeps in memory. */
export const stripesAtOnce = (stripeBytes: number): number =>
  Math.max(1, Math.min(16, Math.floor((96 << 20) / stripeBytes)));

/** Readers see the old content until all of the new is stored. Of two puts at once, the later wins. */
export async function putObject(
  client: PoolClient,
  name: string,
  source: Source,
  options: PutOptions = {},
): Promise<ObjectRoot> {
  const put = await Put.begin(client, name);
  try {
    const root = await writeContent(client, put, source, options);
    await put.commit(root);
    return root;
  } finally {
    await put.end();
  }
}

/** The right to commit an object's next root. The controller takes it away if the heartbeat stops. */
class Put {
  /** Fires when another put, a delete or the controller has taken the right away. */
  readonly fenced = new AbortController();
  private readonly heartbeat: Loop;

  private constructor(
    private readonly client: PoolClient,
    private readonly resource: string,
    readonly objectId: ObjectId,
    readonly run: RunId,
  ) {
    let beats = 0;
    this.heartbeat = new Loop(client.system, 'heartbeat', PUT_BEAT_MS, async () => {
      if (beats++ === 0) return;
      await this.change((spec) => ({ ...spec, writer: { run, beats } })).catch((error: unknown) => {
        if (isFault(error, 'Fenced')) this.fenced.abort(error);
        throw error;
      });
    });
  }

  static async begin(client: PoolClient, name: string): Promise<Put> {
    const { store, system, agents } = client;
    const pool = client.pool.metadata.name;
    const resource = resourceNameOf(pool, name);
    const before = await store.get(ErasureObject, resource);
    if (before?.metadata.deletionTimestamp) await settle(store, agents, before).catch(ignoring('Conflict', 'NotFound'));
    else if (before) await expectCurrent(store, agents, before);
    let run = asId<'run'>('');
    // The id serves one attempt: after a lost reply, the object that got it may have been deleted already.
    const ids = before && !before.metadata.deletionTimestamp ? [] : [asObjectId(await newDatasetId(agents))];
    const { spec } = await update(store, ErasureObject, resource, (current) => {
      if (current?.metadata.deletionTimestamp) throw new Fault('Unavailable', 'the object is being deleted; try again');
      const object: StoredObject = current ?? {
        metadata: { name: resource, finalizers: [FINALIZER] },
        spec: { pool, name, id: ids.pop() ?? newId(system), epoch: 0, settledEpoch: 0 },
      };
      const epoch = object.spec.epoch + 1;
      run = newRun(system, epoch);
      return { ...object, spec: { ...object.spec, epoch, writer: { run, beats: 0 } } };
    });
    return new Put(client, resource, spec.id, run);
  }

  async commit(root: ObjectRoot): Promise<void> {
    const { store, pool, system } = this.client;
    await this.heartbeat.stop();
    let last: unknown;
    const attempt = async () => {
      // The object's resource exists by now, so a deletion of the pool either shows here or waits for the object.
      const { metadata } = (await store.get(ErasurePool, pool.metadata.name)) ?? {};
      if (!metadata || metadata.deletionTimestamp || metadata.uid !== pool.metadata.uid) {
        throw new Fault('Invalid', `pool ${pool.metadata.name} is being deleted, and takes no more data`);
      }
      return this.change((spec) => ({ ...spec, root, writer: undefined }));
    };
    const committed = await poll(system.clock, { everyMs: 500, forMs: 30_000 }, () =>
      attempt().catch((error: unknown) => ignoring('Unreachable')((last = error))),
    );
    if (!committed) throw new Fault('Unreachable', `the put may or may not have been committed: ${messageOf(last)}`);
  }

  /** Frees the old content after a commit, or this put's stripes without one. If that fails, the controller does it. */
  async end(): Promise<void> {
    const { store, agents, system } = this.client;
    await this.heartbeat.stop();
    const finish = async () => {
      const object = await store.get(ErasureObject, this.resource);
      if (object)
        await settle(store, agents, object.spec.writer?.run === this.run ? await endPut(store, object) : object);
    };
    await finish().catch(tolerating(system, 'cleaning up after a put', ...SETTLING_FAULTS));
  }

  private change(edit: (spec: StoredObject['spec']) => StoredObject['spec']): Promise<StoredObject> {
    return update(this.client.store, ErasureObject, this.resource, (object) => {
      // An earlier attempt committed the root, and only its reply was lost.
      if (object?.spec.root?.run === this.run) return object;
      if (object?.spec.writer?.run === this.run && !object.metadata.deletionTimestamp) {
        return { ...object, spec: edit(object.spec) };
      }
      throw new Fault('Fenced', 'this put was overtaken by another put or a delete, or was silent for too long');
    });
  }
}

async function writeContent(client: PoolClient, put: Put, source: Source, options: PutOptions): Promise<ObjectRoot> {
  const { clock } = client.system;
  const { n, k } = client.agents.view.placement.code;
  const blockBytes = Math.min(
    largestBlockBytes(client.pool),
    Math.floor(MAX_STRIPE_BYTES / n / PAGE_BYTES) * PAGE_BYTES,
  );
  const failed = new AbortController();
  const signal = AbortSignal.any([failed.signal, put.fenced.signal, ...(options.signal ? [options.signal] : [])]);
  const checksum = createHash('sha256');
  const lanes: { memory: Buffer; written?: Promise<unknown> }[] = [];
  let sizeBytes = 0;
  try {
    for (let seq = 0; sizeBytes === seq * k * blockBytes; seq++) {
      const lane = (lanes[seq % stripesAtOnce(n * blockBytes)] ??= { memory: Buffer.allocUnsafeSlow(n * blockBytes) });
      await lane.written;
      signal.throwIfAborted();
      // A block that was not waited for may still be queued on its connection.
      lane.memory = forReuse(lane.memory);
      const filledBytes = await source(lane.memory.subarray(0, k * blockBytes));
      if (filledBytes === 0) break;
      sizeBytes += filledBytes;
      checksum.update(bytesIn(pageChecksums(lane.memory.subarray(0, filledBytes))));
      const stripeBlockBytes = blockBytesFor(filledBytes, k);
      const memory = lane.memory.fill(0, filledBytes, k * stripeBlockBytes).subarray(0, n * stripeBlockBytes);
      const stripe = { owner: put.objectId, run: put.run, seq };
      lane.written = writeStripe(clock, client.agents, stripe, memory, {
        patienceMs: options.patienceMs ?? 30_000,
        signal,
      }).then(
        () => options.onProgress?.(filledBytes),
        (error: unknown) => failed.abort(error),
      );
    }
  } catch (error) {
    failed.abort(error);
  }
  await allFinished(lanes.map(async ({ written }) => written));
  signal.throwIfAborted();
  return { run: put.run, size: sizeBytes, blockBytes, checksum: checksum.digest('hex'), time: timestamp(clock) };
}
