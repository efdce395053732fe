// One kind's URLs on the API server, its paged lists, and the decoding of its objects.
import * as z from 'zod';
import { GROUP, type Kind, type Resource } from '../crds/kind.js';
import { Fault, isFault } from '../system/fault.js';
import { describeIssues } from '../system/schema-errors.js';
import { UnknownPath, type Api } from './api.js';

/** The fields that every object has, even one that fails its kind's schema. */
export const envelope = z.looseObject({
  metadata: z.looseObject({ name: z.string().default(''), resourceVersion: z.string().default('') }),
});
export type Envelope = z.infer<typeof envelope>;

const page = z.object({
  metadata: z.object({ resourceVersion: z.string(), continue: z.string().optional() }),
  items: z.array(envelope),
});

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;

/** Puts back the fields that the schema dropped. A write replaces the whole resource, and would erase a newer CRD's. */
function restoreUnknown(parsed: unknown, raw: unknown): void {
  if (!isObject(parsed) || !isObject(raw) || (Array.isArray(raw) && !isObject(raw[0]))) return;
  for (const [key, value] of Object.entries(raw)) {
    if (key in parsed) restoreUnknown(parsed[key], value);
    else parsed[key] = value;
  }
}

/** The resources of one kind, as the API server addresses them. */
export class Collection<T extends Resource> {
  readonly path: string;

  constructor(
    readonly api: Api,
    readonly kind: Kind<T>,
    /** Undefined for a kind that has none, or for all of them. */
    namespace: string | undefined,
  ) {
    const scope = namespace === undefined ? '' : `/namespaces/${encodeURIComponent(namespace)}`;
    this.path = `${kind.apiVersion.includes('/') ? '/apis' : '/api'}/${kind.apiVersion}${scope}/${kind.plural}`;
  }

  pathOf(name: string): string {
    return `${this.path}/${encodeURIComponent(name)}`;
  }

  query(name: string | undefined, parameters: Record<string, string>): string {
    const fieldSelector = name === undefined ? this.kind.fields : `metadata.name=${name}`;
    const selector: Record<string, string> = fieldSelector === undefined ? {} : { fieldSelector };
    if (this.kind.selector) selector.labelSelector = this.kind.selector;
    return `${this.path}?${new URLSearchParams({ ...parameters, ...selector }).toString()}`;
  }

  decode(object: unknown): T {
    const raw = envelope.safeParse(object).data;
    // managedFields is bulky, and the server keeps it when a write leaves it out.
    delete raw?.metadata.managedFields;
    const parsed = this.kind.schema.safeParse(raw);
    if (!parsed.success)
      throw new Fault('Invalid', `${this.kind.kind} ${raw?.metadata.name ?? ''}: ${describeIssues(parsed.error)}`);
    if (this.kind.apiVersion.startsWith(`${GROUP}/`)) {
      const { spec, status }: Resource & { spec?: unknown; status?: unknown } = parsed.data;
      restoreUnknown([spec, status], [raw?.spec, raw?.status]);
    }
    return parsed.data;
  }

  /** Lists page by page, and returns the resourceVersion to watch from. */
  async scan(visit: (object: Envelope) => void, name?: string, stopping?: AbortSignal): Promise<string> {
    for (let token = ''; ;) {
      const path = this.query(name, { limit: '250', continue: token });
      const reply = await this.api.call('GET', path, undefined, stopping).catch((error: unknown) => {
        if (!isFault(error, 'NotFound') && !(error instanceof UnknownPath)) throw error;
        throw new Fault(
          'NotFound',
          `the cluster has no ${this.kind.kind} type; install unilrc, or its manifests/crds.yaml`,
        );
      });
      const parsed = page.safeParse(reply).data;
      if (!parsed) throw new Fault('Failed', `the reply to ${this.path} is not a Kubernetes list`);
      parsed.items.forEach(visit);
      if (!parsed.metadata.continue) return parsed.metadata.resourceVersion;
      token = parsed.metadata.continue;
    }
  }
}
