// A local pool's stand-in for the API server: serves the control process's MemoryStore, and is the client for it.
import * as z from 'zod';
import { Event, Lease, Node, Secret } from '../crds/core.js';
import { metadata, type Kind, type Resource } from '../crds/kind.js';
import { CUSTOM_KINDS } from '../crds/kinds.js';
import { ErasureNode } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool } from '../crds/pool.js';
import type { Store, Watch } from '../crds/store.js';
import { applyChanges, type MemoryStore } from '../kube/memory-store.js';
import { sleep, type Clock } from '../system/clock.js';
import { Fault, ignoring, isFault } from '../system/fault.js';
import { Loop } from '../system/loop.js';
import type { System } from '../system/system.js';
import { method, type Method } from '../wire/method.js';
import type { Network } from '../wire/network.js';
import { Peers } from '../wire/peers.js';
import type { Permissions } from '../wire/roles.js';
import type { Service } from '../wire/server.js';

export const LOCAL_KINDS: readonly Kind[] = [...CUSTOM_KINDS, Node, Lease, Secret, Event];

const WAIT_MS = 30_000;
/** Changes that come this close together go in one reply. */
const GATHER_MS = 100;

const resource = z.looseObject({ metadata });
const verb = z.enum(['create', 'replace', 'replaceStatus', 'remove']);
const WRITE = method(
  'store.write',
  z.object({ kind: z.string(), verb, resource }),
  z.object({ resource: resource.optional() }),
);

/** With `since`, the reply waits for a change. */
const READ = method(
  'store.read',
  z.object({ kind: z.string(), name: z.string().optional(), since: z.string().optional() }),
  z.object({ version: z.string(), whole: z.boolean(), items: z.array(resource) }),
);

const ofKind = z.object({ kind: z.string() });
const namesOf = (...kinds: Kind[]) => kinds.map(({ kind }) => kind);
const FOR_AGENTS = {
  [READ.name]: namesOf(ErasurePool, ErasurePlacement, ErasureNode, Lease),
  [WRITE.name]: namesOf(ErasureNode, Lease),
};

/** As the chart's rules for an agent's service account. */
export const storePermits: Permissions = (role, name, params) =>
  role === 'agent' && !!FOR_AGENTS[name]?.includes(ofKind.safeParse(params).data?.kind ?? '');

export function serveStore(clock: Clock, service: Service, store: MemoryStore, stopping: AbortSignal): void {
  const kindNamed = (name: string) => {
    const kind = LOCAL_KINDS.find((each) => each.kind === name);
    if (!kind)
      throw new Fault('Invalid', `the local pool has no ${name} type; take it down and up again to upgrade it`);
    return kind;
  };
  service.on(WRITE, async (request) => {
    const kind = kindNamed(request.kind);
    if (request.verb !== 'remove') return { resource: { ...(await store[request.verb](kind, request.resource)) } };
    await store.remove(kind, request.resource);
    return {};
  });
  service.on(READ, async (request) => {
    const kind = kindNamed(request.kind);
    const read = () => store.changes(kind, request.name, request.since);
    const hasChanges = ({ whole, items } = read()) => whole || items.length > 0;
    if (!hasChanges() && !stopping.aborted) {
      const changed = new AbortController();
      const wake = () => changed.abort();
      const unlisten = store.listen(kind, () => hasChanges() && wake());
      stopping.addEventListener('abort', wake);
      await sleep(clock, WAIT_MS, changed.signal);
      stopping.removeEventListener('abort', wake);
      unlisten();
    }
    const { items, ...rest } = read();
    return { ...rest, items: items.map((item) => ({ ...item })) };
  });
}

export class RemoteStore implements Store {
  private readonly peers: Peers;
  private address?: string;

  /** `locate` is asked again after each failure, since a restarted process may have another port. */
  constructor(
    private readonly system: System,
    network: Network,
    private readonly locate: () => Promise<string>,
    private readonly unreachableMessage: string,
  ) {
    this.peers = new Peers(system, network);
  }

  async get<T extends Resource>(kind: Kind<T>, name: string): Promise<T | undefined> {
    return (await this.read(kind, name)).items[0];
  }

  async list<T extends Resource>(kind: Kind<T>): Promise<T[]> {
    return (await this.read(kind)).items;
  }

  async create<T extends Resource>(kind: Kind<T>, given: T): Promise<T> {
    return kind.schema.parse(await this.write(kind, 'create', given));
  }

  async replace<T extends Resource>(kind: Kind<T>, given: T): Promise<T> {
    return kind.schema.parse(await this.write(kind, 'replace', given));
  }

  async replaceStatus<T extends Resource>(kind: Kind<T>, given: T): Promise<T> {
    return kind.schema.parse(await this.write(kind, 'replaceStatus', given));
  }

  async remove<T extends Resource>(kind: Kind<T>, given: T): Promise<void> {
    await this.write(kind, 'remove', given);
  }

  watch<T extends Resource>(kind: Kind<T>, onChange: () => void, name?: string): Watch<T> {
    const items = new Map<string, T>();
    let since: string | undefined;
    let filled: () => void;
    const ready = new Promise<void>((resolve) => (filled = resolve));
    let stopped = false;
    const loop = new Loop(this.system, `watching ${kind.plural}`, 1000, async () => {
      const changes = await this.read(kind, name, since).catch(ignoring('Stopped'));
      if (!changes || stopped) return undefined;
      since = changes.version;
      if (applyChanges(items, changes)) onChange();
      filled();
      return GATHER_MS;
    });
    const stop = () => {
      stopped = true;
      // The call that is waiting for a change ends when the store is closed.
      void loop.stop();
      return Promise.resolve();
    };
    return { items, ready, stop };
  }

  close(): void {
    this.peers.close();
  }

  private async read<T extends Resource>(kind: Kind<T>, name?: string, since?: string) {
    const changes = await this.call(READ, { kind: kind.kind, name, since }, since !== undefined);
    return { ...changes, items: changes.items.map((item) => kind.schema.parse(item)) };
  }

  private async write(kind: Kind, action: z.infer<typeof verb>, given: Resource): Promise<unknown> {
    return (await this.call(WRITE, { kind: kind.kind, verb: action, resource: { ...given } })).resource;
  }

  private async call<P, R>(remote: Method<P, R>, params: P, parked?: boolean): Promise<R> {
    try {
      return (await this.peers.call((this.address ??= await this.locate()), remote, params, { parked })).result;
    } catch (error) {
      if (!isFault(error, 'Unreachable')) throw error;
      this.address = undefined;
      throw new Fault('Unreachable', `${this.unreachableMessage} (${error.message})`);
    }
  }
}
