// Gathers what a bug report needs. No Secret is read, and fields in which people put secrets are left out.
import * as z from 'zod';
import { COMPONENT } from '../../crds/core.js';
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
/** By component. A mesh, a monitor or kubectl debug may have added others. */
const CONTAINERS: Partial<Record<string, string[]>> = {
  agent: ['agent'],
  controller: ['controller'],
  'csi-controller': ['csi', 'provisioner', 'resizer', 'snapshotter'],
  'csi-node': ['csi', 'registrar'],
  engine: ['engine', 'nbd'],
  holder: ['holder'],
};

interface Wanted extends Pick<Kind, 'apiVersion' | 'plural' | 'namespace' | 'selector'> {
  /** Of a kind that others have too, only those with this word in them. */
  readonly naming?: string;
}

const installed = (apiVersion: string, plural: string, selector?: string): Wanted => ({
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
  installed('v1', 'pods', OURS),
  installed('apps/v1', 'daemonsets', OURS),
  installed('apps/v1', 'deployments', OURS),
  installed('policy/v1', 'poddisruptionbudgets', OURS),
  installed('coordination.k8s.io/v1', 'leases'),
];

const pod = z.object({
  metadata: z.object({ name: z.string() }),
  status: z.object({
    containerStatuses: z
      .array(z.object({ name: z.string(), ready: z.boolean().optional(), restartCount: z.int().default(0) }))
      .default([]),
  }),
});

const only = (value: unknown, keep: (key: string) => boolean) =>
  Object.fromEntries(Object.entries(isRecord(value) ? value : {}).filter(([key]) => keep(key)));
const isKnownParameter = (key: string) =>
  /^(pool|compression|encrypted|attach|connections|ioTimeout|sectorSize|csi\.storage\.k8s\.io\/.*)$/.test(key);

/** For JSON.stringify. `own` names the containers that are ours. */
function withoutSecrets(own: readonly string[], key: string, value: unknown): unknown {
  if (key === 'managedFields' || key === 'images') return undefined;
  if (key === 'annotations') return only(value, (name) => name.startsWith('unilrc.dev/'));
  if (key === 'parameters' || key === 'volumeAttributes') return only(value, isKnownParameter);
  if (!Array.isArray(value)) return value;
  if (key === 'mountOptions') return value.map((option) => String(option).replace(/=.*/s, '=***'));
  if (key === 'env') return value.map((each) => only(each, (field) => field !== 'value'));
  if (!/containers$|containerStatuses$/i.test(key)) return value;
  const isOwn = (each: unknown) => /^container/.test(key) && isRecord(each) && own.includes(String(each.name));
  return value.map((each: unknown) =>
    isOwn(each) ? each : only(each, (field) => field === 'name' || field === 'image'),
  );
}

async function gather({ api, namespace }: Examined, wanted: Wanted): Promise<Envelope[]> {
  const kind = { ...wanted, kind: wanted.plural, schema: envelope };
  const items: Envelope[] = [];
  await new Collection(api, kind, wanted.namespace && namespace).scan((item) => {
    const { labels } = item.metadata;
    const containers = (isRecord(labels) && CONTAINERS[String(labels[COMPONENT])]) || [];
    const text = JSON.stringify(item, (key, value: unknown) => withoutSecrets(containers, key, value));
    if (items.length < MOST_OF_A_KIND && text.includes(wanted.naming ?? ''))
      items.push(envelope.parse(JSON.parse(text)));
  });
  return items;
}

/** Those of containers that are in trouble come first. */
async function logsOf({ api, namespace }: Examined, pods: unknown): Promise<Record<string, string[]>> {
  const wanted = (z.array(pod).safeParse(pods).data ?? []).flatMap(({ metadata, status }) =>
    status.containerStatuses
      // Another's container has been cut down to its name.
      .filter(({ ready }) => ready !== undefined)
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
