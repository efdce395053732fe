// A Store whose callers share one watch of each kind, so that a node's volumes cost the API server no more than one.
import type { Kind, Resource } from '../crds/kind.js';
import type { Store, Watch } from '../crds/store.js';
import { tolerating, type System } from '../system/system.js';

interface Shared {
  readonly watch: Watch<Resource>;
  readonly listeners: Set<() => void>;
  isFilled: boolean;
}

const keyOf = <T extends Resource>({ apiVersion, kind, selector }: Kind<T>) =>
  JSON.stringify([apiVersion, kind, selector]);

/**
 * A caller that joins a watch gets its copy as it is, so `ready` does not say that the copy is newer than the call. One
 * that names a resource is shown only that, and hears only of its changes.
 */
export function sharingWatches(system: System, store: Store): Store {
  const open = new Map<string, Shared>();

  function start<T extends Resource>(kind: Kind<T>): Shared {
    const announce = () => {
      shared.isFilled = true;
      for (const listener of shared.listeners) listener();
    };
    const shared: Shared = { watch: store.watch(kind, announce), listeners: new Set(), isFilled: false };
    return shared;
  }

  function watch<T extends Resource>(kind: Kind<T>, onChange: () => void, name?: string): Watch<T> {
    const key = keyOf(kind);
    const shared = open.get(key) ?? start(kind);
    open.set(key, shared);
    const { listeners } = shared;
    const all = () => shared.watch.items as ReadonlyMap<string, T>;
    let heard: { own: T | undefined } | undefined;
    const listener = () => {
      const own = name === undefined ? undefined : all().get(name);
      if (!listeners.has(listener) || (name !== undefined && heard && heard.own === own)) return;
      heard = { own };
      // One caller's fault must not hide a change from the others.
      try {
        onChange();
      } catch (error) {
        tolerating(system, `following ${kind.plural}`)(error);
      }
    };
    listeners.add(listener);
    return {
      get items() {
        if (name === undefined) return all();
        const own = all().get(name);
        return new Map(own ? [[name, own]] : []);
      },
      // As with a watch of its own, the caller first hears of the items after this call has returned.
      ready: shared.isFilled ? Promise.resolve().then(listener) : shared.watch.ready,
      async stop() {
        if (!listeners.delete(listener) || listeners.size > 0) return;
        open.delete(key);
        await shared.watch.stop();
      },
    };
  }

  return {
    get: store.get.bind(store),
    list: store.list.bind(store),
    create: store.create.bind(store),
    replace: store.replace.bind(store),
    replaceStatus: store.replaceStatus.bind(store),
    remove: store.remove.bind(store),
    watch,
    cached: <T extends Resource>(kind: Kind<T>) =>
      open.get(keyOf(kind))?.watch.items as ReadonlyMap<string, T> | undefined,
  };
}
