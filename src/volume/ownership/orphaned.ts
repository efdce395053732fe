// Volumes that the disks hold and that no resource stands for, as after a restore that left out the status.
import type { StorageNode } from '../../crds/node.js';
import type { Store } from '../../crds/store.js';
import { ErasureVolume, type VolumeResource } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { fetchLists } from '../../pool/lists/fetch.js';
import { LiveLists } from '../../pool/lists/live-lists.js';
import { isClosed, labelIn, TOMBSTONE_VERSION, type ListHead } from '../../protocol/live-list.js';
import { GOSSIP, type ListSummary } from '../../protocol/pool-methods.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { chunked, groupBy } from '../../system/collections.js';
import { AGENT_AWAY, Fault, isFault } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import { entriesById, type DatasetId } from '../../system/ids.js';
import { tolerating } from '../../system/system.js';

/** Every agent has every live list, so a few stand for their zone. */
const ASKED_IN_ZONE = 3;

export interface Disks {
  readonly agents: Agents;
  nodes(): readonly StorageNode[];
  /** Lists that the caller has already, which are not fetched again. */
  readonly known?: LiveLists;
}

interface Answer extends ListSummary {
  readonly node: string;
}

/** Throws Unavailable unless all zones but one answer, since silence proves nothing. */
async function askZones(disks: Disks): Promise<Answer[]> {
  const { agents } = disks;
  const { placement } = agents.view;
  // Only nodes whose disks are present are asked: an agent whose disk is not mounted would answer that it has no lists.
  const present = new Set(disks.nodes().flatMap(({ spec }) => spec.disks.map(({ id }) => id)));
  const ask = async (node: string): Promise<Answer[]> => {
    const call = () => agents.call(node, GOSSIP, { digest: '' }, { impatient: true });
    const reply = await call()
      .catch((error: unknown) => (isFault(error, 'StaleEpoch') ? call() : Promise.reject(error as Error)))
      .catch(tolerating(agents.system, 'asking an agent for its live lists', ...AGENT_AWAY));
    return reply ? [{ node, ...reply.result }] : [];
  };
  const disksByZone = groupBy(placement.loads().keys(), ({ zone }) => zone);
  const answers: Answer[] = [];
  const silent: string[] = [];
  const askZone = async (zone: string) => {
    const nodes = [...new Set(disksByZone.get(zone)?.flatMap(({ id, node }) => (present.has(id) ? [node] : [])))];
    nodes.sort((a, b) => Number(agents.seemsDown(a)) - Number(agents.seemsDown(b)));
    // A zone that is down must not cost a timeout for each of its nodes.
    for (const some of [...chunked(nodes, ASKED_IN_ZONE)].slice(0, 2)) {
      const own = (await Promise.all(some.map(ask))).flat();
      if (own.length > 0) return void answers.push(...own);
    }
    silent.push(zone);
  };
  await Promise.all([...disksByZone.keys()].map(askZone));
  if (silent.length > 1) throw new Fault('Unavailable', `no disk of zones ${listed(silent.sort())} can be reached`);
  return answers;
}

/** The head of the newest live list of each dataset that is wanted and not wholly deleted. */
export async function listsOnDisks(
  disks: Disks,
  isWanted: (datasetId: DatasetId, version: string) => boolean,
): Promise<ListHead[]> {
  const { agents, known } = disks;
  const answers = await askZones(disks);
  const newest = new Map<DatasetId, string>();
  for (const [owner, version] of answers.flatMap(({ versions }) => entriesById(versions)))
    if (version > (newest.get(owner) ?? '')) newest.set(owner, version);
  for (const owner of [...newest.keys(), ...(known?.all().map((list) => list.owner) ?? [])]) {
    const version = known?.get(owner)?.version ?? '';
    if (version > (newest.get(owner) ?? '')) newest.set(owner, version);
  }
  const sought = [...newest].filter(([owner, version]) => version !== TOMBSTONE_VERSION && isWanted(owner, version));

  const found = new LiveLists();
  for (const list of sought.flatMap(([owner]) => known?.get(owner) ?? [])) found.add(list);
  for (const { node, versions, deleted } of answers) {
    // In format 2, a node that gives no version of a dataset may have its tombstone.
    const mayBeNews = ([owner, version]: [DatasetId, string]) =>
      versions[owner] === undefined
        ? deleted && found.isNews({ owner, version: TOMBSTONE_VERSION })
        : versions[owner] === version && found.isNews({ owner, version });
    const owners = sought.filter(mayBeNews).map(([owner]) => owner);
    for await (const lists of fetchLists(agents, node, owners, StripeSet.EMPTY))
      for (const list of lists) found.add(list);
  }
  return found.all();
}

const idsOf = (volumes: Iterable<VolumeResource>) =>
  new Set<DatasetId | undefined>([...volumes].map(({ status }) => status?.id));

export function orphanedAmong(lists: readonly ListHead[], volumes: Iterable<VolumeResource>): ListHead[] {
  const knownIds = idsOf(volumes);
  return lists.filter((list) => labelIn(list) && !knownIds.has(list.owner));
}

async function orphanedBeside(volumes: Iterable<VolumeResource>, disks: Disks): Promise<ListHead[]> {
  const knownIds = idsOf(volumes);
  return (await listsOnDisks(disks, (owner) => !knownIds.has(owner))).filter(labelIn);
}

export async function findOrphanedVolumes(store: Store, disks: Disks): Promise<ListHead[]> {
  return orphanedBeside(await store.list(ErasureVolume), disks);
}

/**
 * The orphaned volumes among which to look for a new one's namesake. A cache that has the new volume knows that its
 * namesake's resource is gone, so it can show that there is none, with no list of every volume.
 */
export async function findOrphanedFor(
  { metadata, status }: VolumeResource,
  store: Store,
  disks: Disks,
  cached = store.cached?.(ErasureVolume),
): Promise<ListHead[]> {
  const own = cached?.get(metadata.name);
  // After a restore of etcd, the same resource may have had another id.
  const isCurrent = own?.metadata.uid === metadata.uid && (own?.status?.id ?? status?.id) === status?.id;
  if (cached && metadata.uid !== undefined && isCurrent) {
    const orphaned = await orphanedBeside(cached.values(), disks);
    if (!namesakeIn(orphaned, metadata.name)) return orphaned;
  }
  return findOrphanedVolumes(store, disks);
}

/** The volume of that name among these, unless it was deleted. */
export const namesakeIn = (orphaned: readonly ListHead[], name: string): ListHead | undefined =>
  orphaned.find((list) => labelIn(list)?.name === name && !isClosed(list));

export const namesakeRefusal = ({ owner }: ListHead): string =>
  `The disks hold a volume of this name (id ${owner}) that has lost its resource. Run unilrc recover to bring it back.`;

/** For the first owner of a volume: throws if the disks hold an older one of that name, which provisioning can miss. */
export async function expectNew(store: Store, disks: Disks, volume: VolumeResource): Promise<void> {
  const { name } = volume.metadata;
  const namesake = namesakeIn(await findOrphanedFor(volume, store, disks), name);
  if (namesake) throw new Fault('Unavailable', `volume ${name} is not served empty. ${namesakeRefusal(namesake)}`);
}
