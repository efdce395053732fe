// The Store of a local pool, of recovery and of tests.
// It follows the API server's rules for versions, status and finalizers.
import type { Kind, Resource } from '../crds/kind.js';
import { sameContent, type Store, type Watch } from '../crds/store.js';
import { timestamp } from '../system/clock.js';
import { ensure } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { KeyedLock } from '../system/limits.js';
import { describeIssues } from '../system/schema-errors.js';
import { newId, type System } from '../system/system.js';

/** Makes a change durable before any reader sees it. `resource` is undefined for a deletion. */
export type Persist = (kind: Kind, name: string, resource?: Resource) => Promise<void>;

export interface Changes {
  /** To pass as `since` next time. */
  version: string;
  /** Whether `items` has every resource, rather than only the changed ones. */
  whole: boolean;
  items: Resource[];
}

interface Table {
  readonly rows: Map<string, { resource: Resource; revision: number }>;
  readonly listeners: Set<() => void>;
  lastRemovalRevision: number;
}

type Parts = Resource & { spec?: unknown; status?: unknown };

export class MemoryStore implements Store {
  private readonly tables = new Map<string, Table>();
  private readonly lock = new KeyedLock();
  /** Part of every resourceVersion, so that no version repeats after a restart. */
  private readonly bootId: string;
  private revision = 0;

  constructor(
    private readonly system: System,
    private readonly persist: Persist = () => Promise.resolve(),
  ) {
    this.bootId = newId(system).slice(0, 8);
  }

  restore(kind: Kind, resource: Resource): void {
    this.table(kind).rows.set(resource.metadata.name, { resource, revision: 0 });
  }

  get<T extends Resource>(kind: Kind<T>, name: string): Promise<T | undefined> {
    return Promise.resolve(structuredClone(this.table(kind).rows.get(name)?.resource as T | undefined));
  }

  list<T extends Resource>(kind: Kind<T>): Promise<T[]> {
    return Promise.resolve(structuredClone(this.changes(kind).items as T[]));
  }

  create<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    return this.write(kind, resource, (current) => {
      if (current) throw new Fault('Conflict', `${kind.kind} ${resource.metadata.name} exists already`);
      const serverFields = { uid: newId(this.system), creationTimestamp: timestamp(this.system.clock), generation: 1 };
      return { ...resource, metadata: { ...resource.metadata, ...serverFields } };
    });
  }

  replace<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    return this.compareAndSwap(kind, resource, (current) => {
      const { uid, creationTimestamp, deletionTimestamp, generation = 1 } = current.metadata;
      const changed = !sameContent(current.spec, (resource as Parts).spec);
      const kept = { uid, creationTimestamp, deletionTimestamp, generation: generation + Number(changed) };
      return {
        ...resource,
        ...(kind.hasStatusSubresource && { status: current.status }),
        metadata: { ...resource.metadata, ...kept },
      };
    });
  }

  replaceStatus<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    return this.compareAndSwap(kind, resource, (current) => ({ ...current, status: (resource as Parts).status }));
  }

  async remove<T extends Resource>(kind: Kind<T>, resource: T): Promise<void> {
    const deletionTimestamp = timestamp(this.system.clock);
    const { name, uid, resourceVersion } = resource.metadata;
    // With no version, only the uid must match.
    const present = this.table(kind).rows.get(name)?.resource;
    const expected =
      resourceVersion === undefined && present && present.metadata.uid === uid ? (present as T) : resource;
    await this.compareAndSwap(kind, expected, (current) => ({
      ...current,
      metadata: { deletionTimestamp, ...current.metadata },
    }));
  }

  watch<T extends Resource>(kind: Kind<T>, onChange: () => void, name?: string): Watch<T> {
    const items = new Map<string, T>();
    let since: string | undefined;
    const refresh = () => {
      const changes = this.changes(kind, name, since);
      since = changes.version;
      if (applyChanges(items, changes)) onChange();
    };
    const unlisten = this.listen(kind, refresh);
    return { items, ready: Promise.resolve().then(refresh), stop: () => Promise.resolve().then(unlisten) };
  }

  changes(kind: Kind, name?: string, since = ''): Changes {
    const { rows, lastRemovalRevision } = this.table(kind);
    const [bootId, revision] = since.split('.');
    const whole = bootId !== this.bootId || Number(revision) < lastRemovalRevision;
    const named = name === undefined ? [...rows.values()] : [rows.get(name) ?? []].flat();
    const items = named.filter((row) => whole || row.revision > Number(revision)).map((row) => row.resource);
    return { version: `${this.bootId}.${this.revision}`, whole, items };
  }

  /** Calls `listener` after each change to the kind. Returns a function that unsubscribes it. */
  listen(kind: Kind, listener: () => void): () => void {
    const { listeners } = this.table(kind);
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  private compareAndSwap<T extends Resource>(
    kind: Kind<T>,
    resource: T,
    change: (current: Parts) => Parts,
  ): Promise<T> {
    const { name, resourceVersion } = resource.metadata;
    return this.write(kind, resource, (current) => {
      if (!current) throw new Fault('NotFound', `there is no ${kind.kind} ${name}`);
      if (current.metadata.resourceVersion !== resourceVersion)
        throw new Fault('Conflict', `${kind.kind} ${name} has changed`);
      return change(current);
    });
  }

  private write<T extends Resource>(
    kind: Kind<T>,
    { metadata: { name } }: T,
    change: (current?: Resource) => Resource,
  ): Promise<T> {
    const table = this.table(kind);
    return this.lock.run(`${kind.kind}/${name}`, async () => {
      const next = change(table.rows.get(name)?.resource);
      const parsed = kind.schema.safeParse(JSON.parse(JSON.stringify(next)));
      if (!parsed.success) throw new Fault('Invalid', `${kind.kind} ${name}: ${describeIssues(parsed.error)}`);
      const resource = parsed.data;
      resource.metadata.resourceVersion = `${this.bootId}.${++this.revision}`;
      const gone = next.metadata.deletionTimestamp !== undefined && !next.metadata.finalizers?.length;
      await this.persist(kind, name, gone ? undefined : resource);
      // The row takes a new revision, because a watcher may have moved past the earlier one during `persist`.
      const revision = ++this.revision;
      if (gone) table.lastRemovalRevision = revision;
      // Events are not kept: nothing reads a local pool's back, and the controller logs them.
      if (gone || kind.kind === 'Event') table.rows.delete(name);
      else table.rows.set(name, { resource, revision });
      for (const listener of table.listeners) queueMicrotask(listener);
      return structuredClone(resource);
    });
  }

  private table(kind: Kind): Table {
    return ensure(this.tables, kind.kind, () => ({ rows: new Map(), listeners: new Set(), lastRemovalRevision: 0 }));
  }
}

/** Returns whether there was anything to apply. */
export function applyChanges(into: Map<string, Resource>, { whole, items }: Changes): boolean {
  if (whole) into.clear();
  for (const item of items) into.set(item.metadata.name, item);
  return whole || items.length > 0;
}
