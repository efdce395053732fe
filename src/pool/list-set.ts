import { createHash } from 'node:crypto';
import { chunked } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import type { Agents } from './agents.js';
import type { LiveList } from './live-list.js';
import { FETCH_LISTS, PUBLISH } from './protocol.js';

/** The newest live list that is known of each owner. */
export class ListSet {
  private readonly lists = new Map<string, LiveList>();
  private hash = 0n;

  /** Equal for two sets that hold the same versions. */
  get digest(): string {
    return this.hash.toString(16);
  }

  get(owner: string): LiveList | undefined {
    return this.lists.get(owner);
  }

  all(): LiveList[] {
    return [...this.lists.values()];
  }

  versions(): Record<string, string> {
    return Object.fromEntries(this.all().map(({ owner, version }) => [owner, version]));
  }

  isNews({ owner, version }: Pick<LiveList, 'owner' | 'version'>): boolean {
    return version > (this.lists.get(owner)?.version ?? '');
  }

  add(list: LiveList): void {
    if (!this.isNews(list)) return;
    for (const each of [this.lists.get(list.owner), list]) {
      if (each) this.hash ^= createHash('sha256').update(each.owner).update(each.version).digest().readBigUInt64BE();
    }
    this.lists.set(list.owner, list);
  }

  /** Fetches from a node the lists that its `versions` show to be newer. */
  async *newerAt(agents: Agents, node: string, versions: Record<string, string>): AsyncGenerator<LiveList> {
    const owners = Object.entries(versions).flatMap(([owner, version]) =>
      this.isNews({ owner, version }) ? [owner] : [],
    );
    for (let left of chunked(owners, 256)) {
      while (left.length > 0) {
        // An agent sends as many as fit in a frame.
        const { result } = await agents.call(node, FETCH_LISTS, { owners: left });
        yield* result.lists;
        left = left.slice(result.lists.length || left.length);
      }
    }
  }
}

/** Sends a list to every node. It counts as published once half of those that hold slots have stored it. */
export async function publish(agents: Agents, list: LiveList, hurried = false): Promise<boolean> {
  const { placement } = agents.view;
  const holders = new Set([...placement.loads().keys()].map(({ node }) => node));
  const stored = await Promise.all(
    placement.spec.nodes.map(async ({ name }) => {
      const reply = await agents
        .call(name, PUBLISH, { list }, { impatient: hurried || !holders.has(name) })
        .catch(ignoring());
      return reply !== undefined && holders.has(name);
    }),
  );
  return stored.filter(Boolean).length * 2 >= holders.size;
}
