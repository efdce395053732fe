// How unilrc is set up on the cluster's nodes: as its workloads say, or by the chart's defaults if it is not installed.
import { readFile } from 'node:fs/promises';
import { parse } from 'yaml';
import * as z from 'zod';
import { DEFAULT_SCHEDULING, installedScheduling } from '../../controller/pool/agent-scheduling.js';
import type { PodScheduling } from '../../crds/core.js';
import type { Store } from '../../crds/store.js';
import type { Api } from '../../kube/api.js';
import { inPackage } from '../../system/native.js';
import type { System } from '../../system/system.js';
import type { NodePaths } from './node-facts.js';

export interface Examined {
  readonly system: System;
  readonly store: Store;
  readonly api: Api;
  readonly namespace: string;
}

const workload = z.object({
  metadata: z.object({ name: z.string() }),
  spec: z.object({
    replicas: z.int().optional(),
    template: z.object({
      spec: z.object({
        imagePullSecrets: z.array(z.unknown()).optional(),
        containers: z.array(
          z.object({
            image: z.string(),
            args: z.array(z.string()).default([]),
            ports: z.array(z.object({ name: z.string().optional(), containerPort: z.int() })).default([]),
          }),
        ),
        volumes: z
          .array(z.object({ name: z.string(), hostPath: z.object({ path: z.string() }).optional() }))
          .default([]),
      }),
    }),
  }),
  status: z.object({ desiredNumberScheduled: z.int(), numberReady: z.int(), readyReplicas: z.int() }).partial(),
});
export type OwnWorkload = z.infer<typeof workload>;

export interface Settings extends NodePaths {
  readonly workloads: readonly OwnWorkload[];
  readonly image: string;
  readonly imagePullSecrets: unknown[] | undefined;
  readonly webhookPort: number;
  readonly systemReservePercent: number;
  readonly agents: PodScheduling;
}

export interface Overrides {
  readonly image?: string | undefined;
  readonly disk?: string[] | undefined;
  readonly webhookPort?: number | undefined;
}

/** A released package's chart names the released image. The image itself has no chart. */
async function usualRepository(): Promise<string> {
  const values = await readFile(inPackage('charts/unilrc/values.yaml'), 'utf8').catch(() => '');
  return (
    z.object({ image: z.object({ repository: z.string() }) }).safeParse(parse(values)).data?.image.repository ??
    'unilrc'
  );
}

export const inNamespace = (namespace: string): string => `namespaces/${encodeURIComponent(namespace)}`;

export async function settingsOf(
  { api, store, namespace }: Examined,
  version: string,
  given: Overrides,
): Promise<Settings> {
  const workloads: OwnWorkload[] = [];
  for (const plural of ['daemonsets', 'deployments']) {
    const path = `/apis/apps/v1/${inNamespace(namespace)}/${plural}?labelSelector=app.kubernetes.io/name=unilrc`;
    workloads.push(...z.object({ items: z.array(workload) }).parse(await api.call('GET', path)).items);
  }
  const podOf = (name: string) =>
    workloads.find(({ metadata }) => metadata.name === `unilrc-${name}`)?.spec.template.spec;
  const pathsOf = (name: string, volume: RegExp) =>
    podOf(name)?.volumes.flatMap((each) => (volume.test(each.name) ? (each.hostPath?.path ?? []) : []));
  const [agent, controller] = ['agent', 'controller'].map((name) => podOf(name)?.containers[0]);
  const webhook = controller?.ports.find(({ name }) => name === 'webhook');
  const reserve = agent?.args.find((each) => each.startsWith('--system-reserve='));
  return {
    workloads,
    image: given.image ?? agent?.image ?? `${await usualRepository()}:${version}`,
    imagePullSecrets: podOf('agent')?.imagePullSecrets,
    webhookPort: given.webhookPort ?? webhook?.containerPort ?? 9443,
    systemReservePercent: Number(reserve?.split('=')[1] ?? 20),
    agents: (await installedScheduling(store)) ?? DEFAULT_SCHEDULING,
    disks: given.disk ?? pathsOf('agent', /^disk-/) ?? ['/var/lib/unilrc/disk'],
    kubeletDir: pathsOf('csi-node', /^kubelet$/)?.[0] ?? '/var/lib/kubelet',
    runDir: pathsOf('csi-node', /^run$/)?.[0] ?? '/run/unilrc',
  };
}
