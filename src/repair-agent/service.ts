// The agent's request handlers, for the methods in src/protocol/pool-methods.ts and journal-methods.ts.
import { Program } from '../codec/program.js';
import type { PlacementSpec } from '../crds/placement.js';
import { BlockRequests } from '../pool/stripes/block-requests.js';
import type { Losses } from '../pool/stripes/losses.js';
import { blame } from '../pool/stripes/rebuild.js';
import { wholeChange } from '../pool/lists/live-lists.js';
import * as journal from '../protocol/journal-methods.js';
import * as protocol from '../protocol/pool-methods.js';
import { decodeSpans, READ_SPANS, type BlockSpan } from '../protocol/spans.js';
import { sum } from '../system/collections.js';
import { Fault, isFault } from '../system/fault.js';
import type { PoolId } from '../system/ids.js';
import { mapLimited } from '../system/limits.js';
import { free } from '../system/memory.js';
import { SMALL_READ_BYTES } from '../wire/block-table.js';
import { MAX_BODY_BYTES } from '../wire/framing.js';
import type { Service } from '../wire/server.js';
import type { RightOfWay } from './disk/right-of-way.js';
import { takeAgreed } from './gossip.js';
import type { JournalMember } from './journal/journal-member.js';
import type { Maintenance } from './maintenance.js';
import type { PoolShard } from './pool-shard.js';
import { expectNoHarm } from './scrub/correct-group.js';

export interface Pools {
  get(id: PoolId): Maintenance | undefined;
  all(): Promise<Maintenance[]>;
  adopt(spec: PlacementSpec): void;
}

/** Refuses a caller whose placement is newer than this agent's, and with `refuseOlder` also an older placement. */
function maintenanceFor(pools: Pools, { pool, epoch }: protocol.InPool, refuseOlder = false): Maintenance {
  const maintenance = pools.get(pool);
  const knownEpoch = maintenance?.shard.view.placement.epoch ?? 0;
  if (!maintenance || epoch > knownEpoch)
    throw new Fault('UnknownEpoch', `it has placement ${knownEpoch}, and not yet ${epoch}`);
  if (refuseOlder && epoch < knownEpoch)
    throw new Fault('StaleEpoch', `placement ${epoch} has been replaced by ${knownEpoch}`);
  return maintenance;
}

const sparedBy = ({ share }: RightOfWay) => (share < 1 ? { share } : {});

export function serveBlocks(service: Service, pools: Pools): void {
  /**
   * A read that finds its block succeeds under an older placement. A miss tells the caller that its placement is stale.
   */
  const reading = async <T>(request: protocol.InPool, read: (shard: PoolShard) => Promise<T>): Promise<T> => {
    const { shard } = maintenanceFor(pools, request);
    try {
      return await read(shard);
    } catch (error) {
      if (isFault(error, 'NotFound', 'WrongDisk')) maintenanceFor(pools, request, true);
      throw error;
    }
  };

  service.on(protocol.WRITE, async (request, data, caller) => {
    const { shard } = maintenanceFor(pools, request, true);
    if (caller === 'agent') await expectNoHarm(shard, request, data);
    const { disk, digests, purpose, reserveLeft } = request;
    const [rightOfWay, startMs] = [shard.rightOfWay(disk), shard.system.clock.now()];
    const write = () => shard.write(disk, request, digests, data, purpose, reserveLeft);
    await (purpose === 'data' ? write() : rightOfWay.observing(write));
    if (purpose === 'data') rightOfWay.note('write', startMs);
    if (purpose === 'repair') await shard.incoming.take(data.length);
    return sparedBy(rightOfWay);
  });
  service.onWithBody(protocol.READ, (request) =>
    reading(request, async (shard) => {
      const store = shard.store(request.disk);
      if (request.pace === 'repair') {
        await store.describe(request);
        await shard.outgoing.take(request.length);
      }
      const [rightOfWay, startMs] = [shard.rightOfWay(request.disk), shard.system.clock.now()];
      const read = () => store.read(request, request);
      const data = await (request.yields ? rightOfWay.yielding(read) : read());
      if (request.pace === 'quick' && request.length <= SMALL_READ_BYTES) rightOfWay.note('read', startMs);
      return { result: request.yields ? sparedBy(rightOfWay) : {}, body: [data] };
    }),
  );
  service.onWithBody(READ_SPANS, async (_, body) => {
    const spans = decodeSpans(body);
    const isSmall = sum(spans.map(({ length }) => length)) <= SMALL_READ_BYTES;
    const read = async (span: BlockSpan) => {
      const { shard } = maintenanceFor(pools, { pool: span.pool, epoch: 0 });
      const startMs = shard.system.clock.now();
      const data = await shard.store(span.disk).read(span, span, true);
      if (isSmall) shard.rightOfWay(span.disk).note('read', startMs);
      return data;
    };
    return { result: {}, body: await mapLimited(spans, 16, read) };
  });
  service.on(protocol.DESCRIBE, (request) => reading(request, (shard) => shard.store(request.disk).describe(request)));
  service.onWithBody(protocol.SUM, async (request) => {
    const { shard } = maintenanceFor(pools, request);
    const { stripe, slots, rows, offset, length, pace, yields } = request;
    const fits = Math.max(slots.length, rows.length) * length <= MAX_BODY_BYTES;
    if (
      !fits ||
      rows.some((row) => row.length !== slots.length) ||
      slots.some((slot) => slot >= shard.view.placement.code.n)
    ) {
      throw new Fault('Invalid', 'a sum needs slots that exist, a coefficient for each, and at most 16 MiB of input');
    }
    if (pace === 'repair') await shard.outgoing.take(rows.length * length);
    const blocks = pace === 'repair' ? shard.repairBlocks(yields) : new BlockRequests(shard.agents, pace, { yields });
    const losses: Losses = new Map();
    const inputs = await Promise.all(
      slots.map((slot) =>
        blocks.read(stripe, slot, { offset, length }).catch((error: unknown) => blame(losses, error)),
      ),
    );
    if (!inputs.every((input) => input !== undefined))
      throw new Fault('Unavailable', [...losses.values()][0] ?? '', [...losses.keys()]);
    const outputs = rows.map(() => Buffer.allocUnsafe(length));
    await Program.combining(
      rows.map((row) => Uint8Array.from(row)),
      slots.length,
    ).runAsync([...inputs, ...outputs]);
    free(...inputs);
    return { result: {}, body: outputs };
  });
  service.on(protocol.HOLDS, async (request) => {
    const store = maintenanceFor(pools, request, true).shard.store(request.disk);
    return { held: await mapLimited(request.blocks, 4, (block) => store.holds(block, request.verify)) };
  });
  service.on(protocol.REBUILD, async (request) => {
    await maintenanceFor(pools, request, true).repairer.rebuildForZone(request.stripe);
    return {};
  });
}

export function serveJournals(service: Service, pools: Pools): void {
  const use = <T>(request: journal.MemberCall, work: (member: JournalMember) => Promise<T>) =>
    maintenanceFor(pools, request).shard.journals(request.disk).use(request, work);
  const done = () => ({});
  service.on(journal.FENCE, (request) => use(request, (member) => member.fence(request.run)));
  service.on(journal.PROBE, (request) => use(request, (member) => member.probe(request.run)).then(done));
  service.on(journal.APPEND, (request, body) => {
    const { shard } = maintenanceFor(pools, request);
    const [rightOfWay, startMs] = [shard.rightOfWay(request.disk), shard.system.clock.now()];
    const { placement } = shard.view;
    const appending = shard
      .journals(request.disk)
      .append(request, request.index, body, () => shard.view.placement === placement);
    return appending.then(() => {
      rightOfWay.note('append', startMs);
      return {};
    });
  });
  service.on(journal.REPLACE, (request, body) =>
    use(request, (member) => member.replace(request.run, request, body)).then(done),
  );
  service.onWithBody(journal.FETCH, async (request) => ({
    result: {},
    body: [await use(request, (member) => member.fetch(request.run, request.offset))],
  }));
}

export function serveLists(service: Service, pools: Pools): void {
  const shardFor = (request: protocol.InPool) => maintenanceFor(pools, request).shard;
  service.on(protocol.PUBLISH, async (request) => {
    await shardFor(request).accept({ changes: [wholeChange(request.list)], deleted: [] });
    return {};
  });
  service.on(protocol.FETCH_LISTS, ({ owners, within, ...request }) => {
    const { lists } = shardFor(request);
    const asked = owners
      .flatMap((datasetId) => lists.get(datasetId) ?? [])
      .map((list) => (within ? { ...list, live: list.live.intersect(within) } : list));
    // As JSON, they take several times this.
    let bytesLeft = 1 << 20;
    return { lists: asked.filter(({ live }, index) => (bytesLeft -= live.encodedBytes) > 0 || index === 0) };
  });
  service.on(protocol.GOSSIP, (request) => {
    const { lists, inFlightStripes, view } = maintenanceFor(pools, request, true).shard;
    const summary = request.digest === lists.digest ? { versions: {} } : lists.summary(view.placement.format);
    return { ...summary, reach: inFlightStripes.all() };
  });
  service.on(protocol.PUSH_LISTS, async (request, piece) => {
    const maintenance = maintenanceFor(pools, request);
    const parcel = maintenance.shard.listService.receive(request, piece);
    const behind = parcel ? await maintenance.shard.accept(parcel) : [];
    if (behind.length > 0) maintenance.gossipSoon();
    return { behind };
  });
  service.on(protocol.CATCH_UP, async (request) => {
    await takeAgreed(shardFor(request), request);
    return {};
  });
  service.onWithBody(protocol.PULL_LISTS, (request) =>
    Promise.resolve(shardFor(request).listService.offer(request.since, request.groups)),
  );
  service.onWithBody(protocol.PULL_PIECE, (request) =>
    Promise.resolve({ result: {}, body: [shardFor(request).listService.piece(request.parcel, request.offset)] }),
  );
  service.on(protocol.NEW_DATASET_ID, (request) => ({ id: shardFor(request).idSeries.next(request.key) }));
}

export function servePoolState(service: Service, pools: Pools): void {
  service.on(protocol.ROOM, (request) => {
    const { shard } = maintenanceFor(pools, request, true);
    const { disk } = shard.store(request.disk);
    disk.expectWritable();
    return disk.space(shard.blockBytes);
  });
  service.on(protocol.FETCH_PLACEMENT, (request) => maintenanceFor(pools, request).shard.view.placement.spec);
  service.on(protocol.OFFER_PLACEMENT, (spec) => {
    pools.adopt(spec);
    return {};
  });
  service.on(protocol.KEEP_CATALOG, async (request) => {
    const { shard } = maintenanceFor(pools, request);
    await shard.saveOnAny((files) => files.saveCatalog(request.catalog));
    return { serial: shard.catalog?.serial ?? 0 };
  });
  service.on(protocol.FETCH_CATALOG, async (request) => ({
    catalog: await maintenanceFor(pools, request).shard.readCatalog(),
  }));
  service.on(protocol.RECALL, async () => ({
    pools: await Promise.all((await pools.all()).map(({ shard }) => shard.recall())),
  }));
  service.on(protocol.SURVEY, (request) => maintenanceFor(pools, request, true).survey(request.fresh));
}
