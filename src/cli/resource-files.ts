// An ErasurePool, and a cluster's nodes, from the files that users give.
import { Node, type ClusterNode } from '../crds/core.js';
import { schemaOf, type Schema } from '../crds/definition.js';
import type { Kind, Resource } from '../crds/kind.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import { sameContent } from '../crds/store.js';
import { unique } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { listed } from '../system/words.js';
import { isRecord, itemsIn, nameOf, readText, type Item } from './documents.js';

const MAX_POOL_BYTES = 2 << 20;
const MAX_NODES_BYTES = 128 << 20;
const MAX_NODES = 5000;

async function itemsOfKind(path: string, maxBytes: number, kind: string, hint = ''): Promise<Item[]> {
  const items = itemsIn(await readText(path, maxBytes), nameOf(path));
  const found = items.filter(({ value }) => value.kind === kind);
  if (found.length > 0) return found;
  const others = unique(
    items.map(({ value }) => (typeof value.kind === 'string' && value.kind) || 'a document with no kind'),
  );
  throw new Fault(
    'Invalid',
    `${nameOf(path)} has no ${kind}${others.length > 0 ? `, only ${listed(others)}` : ''}${hint}`,
  );
}

/** A field with nothing after its colon is one that was left out, as it is to the API server. */
function withoutNulls(value: unknown, depth = 0): unknown {
  if (!isRecord(value) || depth > 4) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, each]) => (each === null ? [] : [[key, withoutNulls(each, depth + 1)]])),
  );
}

function parse<T extends Resource>(kind: Kind<T>, { value, where }: Item): T {
  const parsed = kind.schema.safeParse(withoutNulls(value), {
    error: ({ input }) => (input === undefined ? 'is required' : undefined),
  });
  if (parsed.success) return parsed.data;
  const lines = parsed.error.issues
    .slice(0, 5)
    .map(({ path, message }) => `${where(path)}: ${path.join('.')}: ${message}`);
  throw new Fault('Invalid', lines.join('\n'));
}

/** A misspelt field would otherwise get its default without a word. */
function refuseUnknownFields(item: Item, schema: Schema, value: unknown, path: PropertyKey[]): void {
  const { items, properties } = schema;
  if (Array.isArray(value) && items)
    value.forEach((each, index) => refuseUnknownFields(item, items, each, [...path, index]));
  if (!isRecord(value) || !properties) return;
  for (const [key, each] of Object.entries(value)) {
    const field = Object.hasOwn(properties, key) ? properties[key] : undefined;
    const own = [...path, key];
    if (!field)
      throw new Fault(
        'Invalid',
        `${item.where(own)}: unknown field ${own.join('.')}; there are ${Object.keys(properties).join(', ')}`,
      );
    refuseUnknownFields(item, field, each, own);
  }
}

export async function readPool(path: string, name?: string): Promise<Pool> {
  const items = await itemsOfKind(path, MAX_POOL_BYTES, ErasurePool.kind);
  const nameIn = ({ value }: Item) => String(isRecord(value.metadata) && value.metadata.name);
  const [item, other] = items.filter((each) => name === undefined || nameIn(each) === name);
  const names = listed(items.map(nameIn));
  if (!item) throw new Fault('Invalid', `${nameOf(path)} has no pool named '${name ?? ''}', only ${names}`);
  if (other) throw new Fault('Invalid', `${nameOf(path)} has several pools (${names}); choose one with --pool`);
  if (item.value.apiVersion !== ErasurePool.apiVersion) {
    throw new Fault('Invalid', `${item.where(['apiVersion'])}: apiVersion must be ${ErasurePool.apiVersion}`);
  }
  const value = { ...item.value, status: undefined };
  refuseUnknownFields(item, schemaOf(ErasurePool), value, []);
  const { metadata, spec } = parse(ErasurePool, { ...item, value });
  return { metadata: { name: metadata.name }, spec };
}

export async function readNodes(path: string): Promise<ClusterNode[]> {
  const items = await itemsOfKind(
    path,
    MAX_NODES_BYTES,
    Node.kind,
    '; it should be what kubectl get nodes -o yaml prints',
  );
  if (items.length > MAX_NODES)
    throw new Fault('Invalid', `${nameOf(path)} has ${items.length} nodes, and the limit is ${MAX_NODES}`);
  const nodes = new Map<string, ClusterNode>();
  for (const item of items) {
    const node = parse(Node, item);
    const { name, labels } = node.metadata;
    if (!sameContent((nodes.get(name) ?? node).metadata.labels, labels)) {
      throw new Fault('Invalid', `${item.where(['metadata'])}: node ${name} is listed twice, with different labels`);
    }
    nodes.set(name, node);
  }
  return [...nodes.values()];
}
