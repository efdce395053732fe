// The interface to wherever resources are kept, and read-modify-write on top of it. src/kube implements it.
import { Fault, ignoring, isFault } from '../system/fault.js';
import type { Kind, Resource } from './kind.js';

/** A copy of some resources that keeps itself current, and stays as it was while the store is away. */
export interface Watch<T> {
  readonly items: ReadonlyMap<string, T>;
  /** Resolves once `items` has been filled. */
  readonly ready: Promise<void>;
  stop(): Promise<void>;
}

/**
 * Where resources are kept: the Kubernetes API, or the control process of a local pool. Each write is a
 * compare-and-swap on `resourceVersion`, and fails with the fault Conflict. After any other fault it may
 * or may not have happened.
 */
export interface Store {
  get<T extends Resource>(kind: Kind<T>, name: string): Promise<T | undefined>;
  list<T extends Resource>(kind: Kind<T>): Promise<T[]>;
  create<T extends Resource>(kind: Kind<T>, resource: T): Promise<T>;
  replace<T extends Resource>(kind: Kind<T>, resource: T): Promise<T>;
  replaceStatus<T extends Resource>(kind: Kind<T>, resource: T): Promise<T>;
  /** A resource with finalizers is only marked, and goes when the last is taken off. `atOnce` does not wait for a pod's kubelet. */
  remove<T extends Resource>(kind: Kind<T>, resource: T, options?: { atOnce: boolean }): Promise<void>;
  /** All of the kind, or the one named. */
  watch<T extends Resource>(kind: Kind<T>, onChange: () => void, name?: string): Watch<T>;
  /** What an open watch has of the kind, at no cost. It may be out of date. */
  cached?<T extends Resource>(kind: Kind<T>): ReadonlyMap<string, T> | undefined;
}

/** Equal as JSON, whatever the order of keys. */
export function sameContent(a: unknown, b: unknown): boolean {
  if (a === b || typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  if (Array.isArray(a) && Array.isArray(b))
    return a.length === b.length && a.every((each, index) => sameContent(each, b[index]));
  const [left, right] = [a as Record<string, unknown>, b as Record<string, unknown>];
  return Object.keys({ ...left, ...right }).every((key) => sameContent(left[key], right[key]));
}

/** Reads, changes and writes, again if another writer got in between. Writes nothing if nothing changed. */
export async function update<T extends Resource>(
  store: Store,
  kind: Kind<T>,
  name: string,
  change: (current: T | undefined) => T,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const current = await store.get(kind, name);
    const wanted = change(current);
    try {
      if (!current) return await store.create(kind, wanted);
      return sameContent(current, wanted) ? current : await store.replace(kind, wanted);
    } catch (error) {
      if (!isFault(error, 'Conflict') || attempt === 10) throw error;
    }
  }
}

/** As `update`, for the status of a resource that exists. */
export async function updateStatus<T extends Resource>(
  store: Store,
  kind: Kind<T>,
  name: string,
  change: (current: T) => T,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const current = await store.get(kind, name);
    if (!current) throw new Fault('NotFound', `there is no ${kind.kind} ${name}`);
    const written = await store
      .replaceStatus(kind, change(current))
      .catch(attempt < 10 ? ignoring('Conflict') : undefined);
    if (written) return written;
  }
}
