// Judges a pool by looking at its disks, and not by asking its agents.
import { ErasureObject } from '../../src/crds/object.js';
import { ErasurePlacement } from '../../src/crds/placement.js';
import { ErasureSnapshot, ErasureVolume } from '../../src/crds/volume.js';
import { sampleNewestHead } from '../../src/pool/lists/fetch.js';
import { wholeChange } from '../../src/pool/lists/live-lists.js';
import { splitEntries } from '../../src/protocol/journal-methods.js';
import { decodeParcel } from '../../src/protocol/list-changes.js';
import { isInFlight, liveList } from '../../src/protocol/live-list.js';
import { setOf } from '../../src/protocol/stripe.js';
import { Placement } from '../../src/scheduler/placement.js';
import { groupBy, range } from '../../src/system/collections.js';
import { blobsOf, readManifest } from '../../src/volume/map/manifest.js';
import { isGeneration } from '../../src/volume/metadata/snapshot-labels.js';
import { StoredVolume } from '../../src/volume/metadata/stored-volume.js';
import { BlobReader } from '../../src/volume/read/blob-reader.js';
import { blocksAfterRestart } from './restart-view.js';

/** In a journal's copy: the index of its first entry, how much of it is synced, and its entries. */
export const [FIRST_AT, SYNCED_AT, ENTRIES_AT] = [66, 72, 4096];

/** The stripes of a checkpoint of format 2, and the checkpoints of format 1 that its snapshots are. */
async function pagedNeeds({ client: { agents } }, root, generations) {
  const stored = await StoredVolume.open(agents, root);
  if (!stored) return { roots: [root], stripes: [] };
  const isSeen = generations ? await stored.metadata.segmentsSeenBy(generations) : () => true;
  const own = await stored.stripes(({ number }) => isSeen(number));
  const stripes = [...own.ranges()].flatMap(({ run, start, end }) =>
    range(end - start).map((index) => ({ owner: root.owner, run, seq: start + index })),
  );
  const { earlierSnapshots } = stored.manifest;
  return { roots: [], stripes, blob: generations ? undefined : earlierSnapshots };
}

/** Every stripe that an object, the open volume, a snapshot or a clone's origin leads to. */
async function neededStripes(world, { k }) {
  const { store, tenant, client } = world;
  const { root: own, volumeId } = tenant.engine?.parts.liveSet ?? {};
  const checkpoints = [
    ...(await store.list(ErasureSnapshot)).map(({ status }) => status?.checkpoint),
    ...(await store.list(ErasureVolume)).map(({ status }) => status?.origin?.checkpoint),
  ].filter(Boolean);
  const needs = own?.bytes ? [await pagedNeeds(world, own)] : [];
  const ofDeleted = checkpoints.filter((each) => isGeneration(each) && each.owner !== volumeId);
  for (const [owner, all] of groupBy(ofDeleted, (each) => each.owner)) {
    const { root } = await sampleNewestHead(client.agents, owner);
    needs.push(
      await pagedNeeds(
        world,
        root,
        all.map(({ seq }) => seq),
      ),
    );
  }
  const blobs = (await store.list(ErasureObject)).flatMap(({ spec: { id: owner, root } }) =>
    root ? [{ owner, run: root.run, seq: 0, bytes: root.size, blockBytes: root.blockBytes }] : [],
  );
  for (const root of [...needs.flatMap(({ roots }) => roots), ...checkpoints.filter((each) => !isGeneration(each))])
    blobs.push(root, ...blobsOf(await readManifest(new BlobReader(client.agents), root)));
  return [...blobs, ...needs.flatMap(({ blob }) => blob ?? [])]
    .flatMap(({ owner, run, seq, bytes, blockBytes }) =>
      range(Math.ceil(bytes / (k * blockBytes))).map((index) => ({ owner, run, seq: seq + index })),
    )
    .concat(needs.flatMap(({ stripes }) => stripes));
}

const filesLeft = (world, { disks }) =>
  world
    .files(/\/(blocks|lists)\//)
    .flatMap(({ node, path }) => (disks.some((disk) => disk.node === node) ? `${node}:${path}` : []));

/** What keeps the disks from holding a sound block for each slot of each needed stripe, and no other block. */
export async function flawsOf(world) {
  const placement = new Placement((await world.store.get(ErasurePlacement, 'main')).spec);
  const { code, poolId: pool } = placement;
  const needed = await neededStripes(world, code);
  const present = await blocksAfterRestart(world);
  const leaked = new Set(present.keys());
  const flaws = placement.moves.length > 0 ? ['slots are moving'] : [];
  if (world.maxFormat === 2) flaws.push(...filesLeft(world, placement).map((place) => `${place} is still a file`));
  if (world.maxFormat === 2 && world.tenant.engine.parts.map.index.tables) flaws.push('the volume has format 1');
  flaws.push(...listsThatDiffer(world));
  for (const stripe of needed) {
    for (const slot of range(code.n)) {
      const { owner, run, seq } = stripe;
      const { node } = placement.diskAt(setOf(placement, stripe), slot);
      const place = `${node}:/disk/pools/${pool}/blocks/${owner}/${run}-${seq >> 10}/${seq}.${slot}`;
      if (!present.has(place)) flaws.push(`${place} is missing`);
      else if (!(await present.get(place)({ pool, family: code.family, n: code.n, stripe, slot })))
        flaws.push(`${place} is damaged`);
      leaked.delete(place);
    }
  }
  return [...flaws, ...[...leaked].map((place) => `${place} is leaked`)];
}

/** Whether each member of the open volume's journal answers its owner, and has a copy. */
export function isJournalWhole(world) {
  const { sets, caller } = world.tenant.engine.parts.journal;
  const copies = world.files(/\/journals\/.*\/copy$/);
  const holds = ({ member, lost, trouble }) =>
    !lost && !trouble && copies.some(({ node, path }) => node === caller.nodeOf(member) && path.includes(member.id));
  return sets.length === 1 && sets[0].every(holds);
}

/** Whether a majority of the journal's members has all that is committed, and would have after a power cut. */
export function isJournalDurable(world, { sets, caller, committed }) {
  const { poolId } = caller.agents.view.placement;
  const has = ({ member }) => {
    const node = caller.nodeOf(member);
    // What a node had before it was wiped or rotted cannot be known.
    if (node === undefined || world.wiped.has(node) || world.rotten.has(node)) return true;
    const disk = world.disk(node);
    const path = `pools/${poolId}/journals/${caller.volume}/${member.id}/copy`;
    const top = disk.unmounted.get('/disk') ?? disk.find('/disk');
    const content = path
      .split('/')
      .reduce((directory, name) => directory?.entries.get(name), top)
      ?.durable();
    if (!(content?.length > ENTRIES_AT)) return false;
    const first = content.readUIntLE(FIRST_AT, 6);
    return first + splitEntries(content.subarray(ENTRIES_AT), first).length >= committed;
  };
  return sets.some((set) => 2 * set.filter(has).length > set.length);
}

/** Agents delete what a list leaves out, and a crash now would need that checkpoint. */
export function dropsRoot({ method, params }, body, { checkpointer: { root } }) {
  if (!root || (method !== 'publish' && method !== 'lists.push')) return false;
  const changes = params.list ? [wholeChange(liveList.parse(params.list))] : decodeParcel(body).changes;
  return changes.some(
    ({ head, since, dropped, added }) =>
      head.owner === root.owner && !isInFlight(head, root) && !added.has(root) && (!since || dropped.has(root)),
  );
}

/** A version decides a list's content, by whatever changes an agent has come to it. */
export function listsThatDiffer(world) {
  const lists = [...world.running.values()].flatMap(({ maintenances }) =>
    [...maintenances.values()].flatMap(({ shard }) => shard.lists.all()),
  );
  return [...groupBy(lists, ({ owner, version }) => `${owner}/${version}`)]
    .filter(([, [first, ...others]]) => others.some(({ live }) => !live.differences(first.live).isEmpty))
    .map(([name]) => `the agents differ on list ${name}`);
}
