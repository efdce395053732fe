// Reads an ErasurePool, and a cluster's nodes, from the files that users give.
//
// src/cli/input turns arguments and files into checked values for the commands. Bad input is refused with a message
// that names the place and the cause, and a misspelt field never falls back on its default.
import { AGENT_DAEMON_SET } from '../../controller/pool/agent-scheduling.js';
import { DaemonSet, Node, type ClusterNode, type PodScheduling } from '../../crds/core.js';
import { schemaOf, type Schema } from '../../crds/definition.js';
import type { Kind, Resource } from '../../crds/kind.js';
import { ErasurePool, type Pool } from '../../crds/pool.js';
import { sameContent } from '../../crds/store.js';
import { unique } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import { isRecord } from '../../system/json.js';
import { itemsIn, nameOf, readText, type Item } from './documents.js';
import { meantBy } from './misspellings.js';

const MAX_POOL_BYTES = 2 << 20;
const MAX_NODES_BYTES = 128 << 20;
const MAX_NODES = 5000;

const METADATA_FIELDS = `name generateName namespace labels annotations finalizers ownerReferences uid resourceVersion
  generation creationTimestamp deletionTimestamp deletionGracePeriodSeconds managedFields selfLink`.split(/\s+/);

/** Documents of other kinds are skipped, so a node or a pool with a misspelt kind would vanish without a word. */
function refuseMisspeltKind({ value, where }: Item, kind: string): void {
  const given = typeof value.kind === 'string' ? value.kind : '';
  if (meantBy(given, [kind]))
    throw new Fault('Invalid', `${where(['kind'])}: unknown kind '${given}'; did you mean ${kind}?`);
  const lacking = given === '' ? 'kind' : given.endsWith('List') && 'items';
  const key = lacking && Object.keys(value).find((each) => meantBy(each, [lacking]));
  if (key) throw new Fault('Invalid', `${where([key])}: unknown field ${key}; did you mean ${lacking}?`);
}

const readItems = async (path: string, maxBytes: number) => itemsIn(await readText(path, maxBytes), nameOf(path));

const nameIn = ({ value }: Item) => String(isRecord(value.metadata) && value.metadata.name);

function itemsOfKind(items: readonly Item[], path: string, kind: string, hint = ''): Item[] {
  for (const item of items) refuseMisspeltKind(item, kind);
  const found = items.filter(({ value }) => value.kind === kind);
  if (found.length > 0) return found;
  const others = unique(
    items.map(({ value }) => (typeof value.kind === 'string' && value.kind) || 'a document with no kind'),
  );
  const last = items.at(-1);
  const only = last ? `, only ${listed(others)} (${last.where(['kind'])})` : '';
  throw new Fault('Invalid', `${nameOf(path)} has no ${kind}${only}${hint}`);
}

/** A field with nothing after its colon is one that was left out, as it is to the API server. */
function withoutNulls(value: unknown, depth = 0): unknown {
  if (depth > 6) return value;
  if (Array.isArray(value)) return value.map((each) => withoutNulls(each, depth + 1));
  if (!isRecord(value)) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, each]) => (each === null ? [] : [[key, withoutNulls(each, depth + 1)]])),
  );
}

function parse<T extends Resource>(kind: Kind<T>, { value, where }: Item): T {
  const parsed = kind.schema.safeParse(withoutNulls(value), {
    error: ({ input }) => (input === undefined ? 'is required' : undefined),
    reportInput: true,
  });
  if (parsed.success) return parsed.data;
  const lines = parsed.error.issues.slice(0, 5).map(({ path, message, input }) => {
    const got =
      typeof input === 'string' && !message.includes('; got ') ? `; got ${JSON.stringify(input.slice(0, 80))}` : '';
    return `${where(path)}: ${path.join('.')}: ${message}${got}`;
  });
  throw new Fault('Invalid', lines.join('\n'));
}

function fieldsOf(kind: Kind): Schema {
  const metadata = { properties: Object.fromEntries(METADATA_FIELDS.map((field) => [field, {}])) };
  return { properties: { ...schemaOf(kind).properties, metadata } };
}

/** Yields each field that the schema lacks, with the fields that the schema has at that level. */
function* unknownFields(
  { items, properties }: Schema,
  value: unknown,
  path: PropertyKey[] = [],
): Generator<{ key: string; path: PropertyKey[]; known: string[] }> {
  if (Array.isArray(value) && items)
    for (const [index, each] of value.entries()) yield* unknownFields(items, each, [...path, index]);
  if (!isRecord(value) || !properties) return;
  for (const [key, each] of Object.entries(value)) {
    const field = Object.hasOwn(properties, key) ? properties[key] : undefined;
    if (field) yield* unknownFields(field, each, [...path, key]);
    else yield { key, path: [...path, key], known: Object.keys(properties) };
  }
}

/** A misspelt field would otherwise get its default without a word. */
function refuseUnknownFields(items: readonly Item[], schema: Schema, which: 'all' | 'misspelt'): void {
  // Thousands of nodes have the same unread fields, and each look for a misspelling builds a parser.
  const harmless = new Set<string>();
  for (const { value, where } of items) {
    for (const { key, path, known } of unknownFields(schema, value)) {
      const field = path.join('.');
      if (harmless.has(field)) continue;
      const meant = meantBy(key, known);
      const hint = meant ? `did you mean ${meant}?` : `there are ${known.join(', ')}`;
      if (meant ?? which === 'all') throw new Fault('Invalid', `${where(path)}: unknown field ${field}; ${hint}`);
      harmless.add(field);
    }
  }
}

export async function readPool(path: string, name?: string): Promise<Pool> {
  const items = itemsOfKind(await readItems(path, MAX_POOL_BYTES), path, ErasurePool.kind);
  const [item, other] = items.filter((each) => name === undefined || nameIn(each) === name);
  const names = listed(items.map(nameIn));
  if (!item) throw new Fault('Invalid', `${nameOf(path)} has no pool named '${name ?? ''}', only ${names}`);
  if (other) throw new Fault('Invalid', `${nameOf(path)} has several pools (${names}); choose one with --pool`);
  const wanted = { ...item, value: { ...item.value, status: undefined } };
  refuseUnknownFields([wanted], fieldsOf(ErasurePool), 'all');
  if (item.value.apiVersion !== ErasurePool.apiVersion) {
    throw new Fault('Invalid', `${item.where(['apiVersion'])}: apiVersion must be ${ErasurePool.apiVersion}`);
  }
  const { metadata, spec } = parse(ErasurePool, wanted);
  return { metadata: { name: metadata.name }, spec };
}

/** The nodes in a file, and where agents may run if the file has their DaemonSet too. */
export async function readCluster(path: string): Promise<{ nodes: ClusterNode[]; scheduling?: PodScheduling }> {
  const items = await readItems(path, MAX_NODES_BYTES);
  const agents = items.find((item) => item.value.kind === DaemonSet.kind && nameIn(item) === AGENT_DAEMON_SET);
  return { nodes: nodesIn(items, path), scheduling: agents && parse(DaemonSet, agents).spec.template.spec };
}

export const readNodes = async (path: string): Promise<ClusterNode[]> => (await readCluster(path)).nodes;

function nodesIn(all: readonly Item[], path: string): ClusterNode[] {
  const items = itemsOfKind(all, path, Node.kind, '; it should be what kubectl get nodes -o yaml prints');
  if (items.length > MAX_NODES)
    throw new Fault('Invalid', `${nameOf(path)} has ${items.length} nodes, and the limit is ${MAX_NODES}`);
  const nodes = new Map<string, ClusterNode>();
  // A real Node has many fields that the schema leaves out.
  refuseUnknownFields(items, fieldsOf(Node), 'misspelt');
  for (const item of items) {
    const node = parse(Node, item);
    const { name, labels } = node.metadata;
    if (!sameContent((nodes.get(name) ?? node).metadata.labels, labels)) {
      throw new Fault('Invalid', `${item.where(['metadata'])}: node ${name} is listed twice, with different labels`);
    }
    if (!sameContent((nodes.get(name) ?? node).spec?.taints ?? [], node.spec?.taints ?? [])) {
      throw new Fault('Invalid', `${item.where(['metadata'])}: node ${name} is listed twice, with different taints`);
    }
    nodes.set(name, node);
  }
  return [...nodes.values()];
}
