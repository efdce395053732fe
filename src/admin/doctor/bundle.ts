// Gathers what a bug report needs. No Secret is read, and fields in which people put secrets are left out.
import * as z from 'zod';
import { CSI_DRIVER, type Kind } from '../../crds/kind.js';
import { CUSTOM_KINDS } from '../../crds/kinds.js';
import { Collection, envelope, type Envelope } from '../../kube/collection.js';
import { faultOf } from '../../system/fault.js';
import { isRecord } from '../../system/json.js';
import { mapLimited } from '../../system/limits.js';
import { inNamespace, type Examined } from './settings.js';

/** With the log's bound, this keeps a bundle under about 100 MB. */
const MOST_LOGS = 400;
const LOG = 'tailLines=1000&limitBytes=262144';
const MOST_OF_A_KIND = 5000;
const OURS = 'app.kubernetes.io/name=unilrc';
const CONTAINERS = [
  'agent',
  'controller',
  'csi',
  'engine',
  'holder',
  'nbd',
  'provisioner',
  'registrar',
  'resizer',
  'snapshotter',
];

interface Wanted extends Pick<Kind, 'apiVersion' | 'plural' | 'namespace' | 'selector'> {
  /** Of a kind that others have too, only those with this word in them. */
  readonly naming?: string;
}

const own = (apiVersion: string, plural: string, selector?: string): Wanted => ({
  apiVersion,
  plural,
  selector,
  namespace: 'installation',
});

const WANTED: readonly Wanted[] = [
  ...CUSTOM_KINDS,
  { apiVersion: 'v1', plural: 'nodes' },
  { apiVersion: 'v1', plural: 'persistentvolumes', naming: CSI_DRIVER },
  { apiVersion: 'v1', plural: 'events', naming: 'unilrc' },
  { apiVersion: 'storage.k8s.io/v1', plural: 'storageclasses', naming: CSI_DRIVER },
  own('v1', 'pods', OURS),
  own('apps/v1', 'daemonsets', OURS),
  own('apps/v1', 'deployments', OURS),
  own('policy/v1', 'poddisruptionbudgets', OURS),
  own('coordination.k8s.io/v1', 'leases'),
];

const pod = z.object({
  metadata: z.object({ name: z.string() }),
  status: z.object({
    containerStatuses: z.array(z.object({ name: z.string(), ready: z.boolean(), restartCount: z.int() })).default([]),
  }),
});

const only = (value: unknown, keep: (key: string) => boolean) =>
  Object.fromEntries(Object.entries(isRecord(value) ? value : {}).filter(([key]) => keep(key)));
const isKnownParameter = (key: string) =>
  /^(pool|compression|encrypted|attach|connections|ioTimeout|sectorSize|csi\.storage\.k8s\.io\/.*)$/.test(key);

/** For JSON.stringify. */
function withoutSecrets(key: string, value: unknown): unknown {
  if (key === 'managedFields' || key === 'images') return undefined;
  if (key === 'annotations') return only(value, (name) => name.startsWith('unilrc.dev/'));
  if (key === 'parameters' || key === 'volumeAttributes') return only(value, isKnownParameter);
  if (!Array.isArray(value)) return value;
  if (key === 'mountOptions') return value.map((option) => String(option).replace(/=.*/s, '=***'));
  if (key === 'env') return value.map((each) => only(each, (field) => field !== 'value'));
  // A mesh or a monitor may have added containers of its own.
  const isForeign = (each: unknown) => isRecord(each) && !CONTAINERS.includes(String(each.name));
  if (key !== 'containers' && key !== 'initContainers') return value;
  return value.map((each: unknown) =>
    isForeign(each) ? only(each, (field) => field === 'name' || field === 'image') : each,
  );
}

async function gather({ api, namespace }: Examined, wanted: Wanted): Promise<Envelope[]> {
  const kind = { ...wanted, kind: wanted.plural, schema: envelope };
  const items: Envelope[] = [];
  await new Collection(api, kind, wanted.namespace && namespace).scan((item) => {
    const text = JSON.stringify(item, withoutSecrets);
    if (items.length < MOST_OF_A_KIND && text.includes(wanted.naming ?? ''))
      items.push(envelope.parse(JSON.parse(text)));
  });
  return items;
}

/** Those of containers that are in trouble come first. */
async function logsOf({ api, namespace }: Examined, pods: unknown): Promise<Record<string, string[]>> {
  const wanted = (z.array(pod).safeParse(pods).data ?? []).flatMap(({ metadata, status }) =>
    status.containerStatuses
      .filter(({ name }) => CONTAINERS.includes(name))
      .flatMap(({ name, ready, restartCount }) =>
        [false, ...(restartCount > 0 ? [true] : [])].map((previous) => ({
          key: `${metadata.name}/${name}${previous ? ' (previous)' : ''}`,
          path: `/api/v1/${inNamespace(namespace)}/pods/${metadata.name}/log?container=${name}&previous=${previous}&${LOG}`,
          rank: !ready || restartCount > 0 ? 0 : name === 'controller' ? 1 : 2,
        })),
      ),
  );
  const chosen = wanted.sort((a, b) => a.rank - b.rank).slice(0, MOST_LOGS);
  const logs = await mapLimited(chosen, 8, async ({ key, path }) => {
    const text = await api.text(path).catch((error: unknown) => faultOf(error).message);
    return [key, text.trimEnd().split('\n')] as const;
  });
  return Object.fromEntries(logs);
}

/** What cannot be read is replaced by the reason, since a broken cluster is when a bundle is needed. */
export async function gatherBundle(cluster: Examined) {
  const resources: Record<string, Envelope[] | string> = {};
  for (const wanted of WANTED)
    resources[wanted.plural] = await gather(cluster, wanted).catch((error: unknown) => faultOf(error).message);
  return { resources, logs: await logsOf(cluster, resources.pods) };
}
