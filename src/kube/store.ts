// The Store that keeps resources in the Kubernetes API.
import type { Kind, Resource } from '../crds/kind.js';
import type { Store, Watch } from '../crds/store.js';
import { ignoring } from '../system/fault.js';
import type { System } from '../system/system.js';
import type { Api } from './api.js';
import { Collection } from './collection.js';
import { ListWatch } from './list-watch.js';

const typed = <T extends Resource>({ apiVersion, kind }: Kind<T>, resource: T) => ({ apiVersion, kind, ...resource });

export class KubeStore implements Store {
  /** `namespace` is where unilrc is installed, and so where its Leases and Secrets are. */
  constructor(
    private readonly system: System,
    private readonly api: Api,
    private readonly namespace: string,
  ) {}

  async get<T extends Resource>(kind: Kind<T>, name: string): Promise<T | undefined> {
    const collection = this.of(kind);
    const object = await this.api.call('GET', collection.pathOf(name)).catch(ignoring('NotFound'));
    return object === undefined ? undefined : collection.decode(object);
  }

  async list<T extends Resource>(kind: Kind<T>): Promise<T[]> {
    const collection = this.of(kind);
    const items: T[] = [];
    await collection.scan((object) => items.push(collection.decode(object)));
    return items;
  }

  async create<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    const collection = this.of(kind, resource);
    return collection.decode(await this.api.call('POST', collection.path, typed(kind, resource)));
  }

  replace<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    return this.put(kind, resource, '');
  }

  replaceStatus<T extends Resource>(kind: Kind<T>, resource: T): Promise<T> {
    return this.put(kind, resource, kind.hasStatusSubresource ? '/status' : '');
  }

  async remove<T extends Resource>(kind: Kind<T>, resource: T, options?: { atOnce: boolean }): Promise<void> {
    const { name, uid, resourceVersion } = resource.metadata;
    const terms = { preconditions: { uid, resourceVersion }, gracePeriodSeconds: options?.atOnce ? 0 : undefined };
    await this.api.call('DELETE', this.of(kind, resource).pathOf(name), terms);
  }

  watch<T extends Resource>(kind: Kind<T>, onChange: () => void, name?: string): Watch<T> {
    return new ListWatch(this.system, this.of(kind), onChange, name);
  }

  private async put<T extends Resource>(kind: Kind<T>, resource: T, suffix: string): Promise<T> {
    const collection = this.of(kind, resource);
    const path = collection.pathOf(resource.metadata.name) + suffix;
    return collection.decode(await this.api.call('PUT', path, typed(kind, resource)));
  }

  private of<T extends Resource>(kind: Kind<T>, resource?: T): Collection<T> {
    const namespaces = { installation: this.namespace, any: resource?.metadata.namespace };
    return new Collection(this.api, kind, kind.namespace && namespaces[kind.namespace]);
  }
}
