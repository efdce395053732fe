// Runs a probe on each of some nodes, collects what they log, and removes them.
import * as z from 'zod';
import { GROUP } from '../../crds/kind.js';
import { poll } from '../../system/clock.js';
import { faultOf, ignoring, isFault, type Fault } from '../../system/fault.js';
import { parseJson } from '../../system/json.js';
import { mapLimited } from '../../system/limits.js';
import { newId } from '../../system/system.js';
import { AGENT_PORT, probeLine, type ProbeReport } from './probe-report.js';
import { inNamespace, type Examined, type Settings } from './settings.js';

const [RUN, PEERS] = [`${GROUP}/doctor`, `${GROUP}/peers`];
/** A probe that nobody removes ends by itself. */
const LIFE_SECONDS = 600;
const [START_MS, ANSWERS_MS] = [180_000, 120_000];
/** Each probe calls at most so many others, which bounds the calls on a large cluster. */
const MOST_PEERS = 16;
const AT_ONCE = 16;

const state = z.object({ reason: z.string().optional(), message: z.string().optional() }).optional();
const pod = z.looseObject({
  metadata: z.looseObject({ name: z.string(), annotations: z.record(z.string(), z.string()).optional() }),
  status: z.looseObject({
    podIP: z.string().optional(),
    message: z.string().optional(),
    containerStatuses: z
      .array(z.looseObject({ state: z.looseObject({ waiting: state, terminated: state }) }))
      .optional(),
  }),
});

export interface Probe extends ProbeReport {
  readonly node: string;
  readonly name: string;
  /** Whether its pod may be there. */
  exists?: boolean;
  host?: string | undefined;
  /** Why it gave no facts. */
  trouble?: string | undefined;
  /** Why the API server could not reach the webhook's port. Empty if it could, and undefined if that was not tried. */
  webhookError?: string | undefined;
}

/** As privileged as the chart's own pods, so that admission judges it alike. It only reads the node. */
export function probePod(settings: Settings, name: string, node?: string, run = '') {
  const { image, imagePullSecrets, webhookPort, disks, kubeletDir, runDir } = settings;
  const args = ['probe', '--host=/host', '--peers=/doctor/peers', `--port=${AGENT_PORT}`, `--port=${webhookPort}`];
  args.push(`--kubelet-dir=${kubeletDir}`, `--run-dir=${runDir}`, ...disks.map((path) => `--disk=${path}`));
  const peers = { path: 'peers', fieldRef: { fieldPath: `metadata.annotations['${PEERS}']` } };
  const container = {
    name: 'probe',
    image,
    imagePullPolicy: 'IfNotPresent',
    // Kubernetes expands $(NAME) in arguments.
    args: args.map((each) => each.replaceAll('$', () => '$$')),
    securityContext: { privileged: true, runAsUser: 0 },
    volumeMounts: [
      { name: 'host', mountPath: '/host', readOnly: true, mountPropagation: 'HostToContainer' },
      { name: 'doctor', mountPath: '/doctor' },
    ],
  };
  const spec = {
    nodeName: node,
    restartPolicy: 'Never',
    activeDeadlineSeconds: LIFE_SECONDS,
    terminationGracePeriodSeconds: 1,
    automountServiceAccountToken: false,
    tolerations: [{ operator: 'Exists' }],
    imagePullSecrets,
    containers: [container],
    volumes: [
      { name: 'host', hostPath: { path: '/' } },
      { name: 'doctor', downwardAPI: { items: [peers] } },
    ],
  };
  return { apiVersion: 'v1', kind: 'Pod', metadata: { name, labels: { [RUN]: run } }, spec };
}

class ProbeRun {
  private readonly pods: string;

  constructor(
    private readonly cluster: Examined,
    private readonly settings: Settings,
    private readonly id: string,
    private readonly signal: AbortSignal,
  ) {
    this.pods = `/api/v1/${inNamespace(cluster.namespace)}/pods`;
  }

  async run(nodes: readonly string[]): Promise<Probe[]> {
    const probes: Probe[] = nodes.map((node, index) => ({ node, name: `unilrc-doctor-${this.id}-${index}` }));
    try {
      // All are made before any is waited for, so that the nodes pull the image side by side.
      await this.forEach(probes, (probe) => this.create(probe));
      const untilMs = this.cluster.system.clock.now() + START_MS;
      const made = probes.filter(({ trouble }) => trouble === undefined);
      await this.forEach(made, (probe) => this.awaitFacts(probe, untilMs));
      const running = probes.filter(({ facts, host }) => facts && host);
      await this.forEach(running, (probe) => {
        const index = running.indexOf(probe);
        return this.callPeers(probe, [...running.slice(index + 1), ...running.slice(0, index)].slice(0, MOST_PEERS));
      });
      return probes;
    } finally {
      await mapLimited(probes, AT_ONCE, async (probe) => {
        const removal = probe.exists && this.cluster.api.call('DELETE', `${this.pods}/${probe.name}`);
        probe.exists = await Promise.resolve(removal).then(
          () => false,
          (error: unknown) => !isFault(error, 'NotFound'),
        );
      });
    }
  }

  /** One node's fault is noted, and does not stop the others. */
  private async forEach(probes: readonly Probe[], step: (probe: Probe) => Promise<void>): Promise<void> {
    await mapLimited(probes, AT_ONCE, (probe) =>
      step(probe).catch((error: unknown) => void (probe.trouble = faultOf(error).message)),
    );
    this.signal.throwIfAborted();
  }

  private async create(probe: Probe): Promise<void> {
    const made = await this.persist(30_000, () => {
      probe.exists = true;
      return this.cluster.api
        .call('POST', this.pods, probePod(this.settings, probe.name, probe.node, this.id))
        .catch((error: unknown) => {
          probe.exists = !isFault(error, 'Failed');
          // A new namespace has no service account for a moment.
          if (!faultOf(error).message.includes('serviceaccount "default" not found')) throw error;
        });
    });
    if (!made) probe.trouble = 'its namespace has no service account';
  }

  private async awaitFacts(probe: Probe, untilMs: number): Promise<void> {
    const { api, system } = this.cluster;
    await this.persist(untilMs - system.clock.now(), async () => {
      const { status } = pod.parse(await api.call('GET', `${this.pods}/${probe.name}`));
      const { waiting, terminated } = status.containerStatuses?.[0]?.state ?? {};
      const log = await this.read(probe);
      probe.host = status.podIP;
      probe.trouble = terminated ? `it ended: ${log.trim().slice(-200)}` : (waiting?.reason ?? status.message ?? log);
      return (probe.facts && probe.host) ?? /^it ended|BackOff|InvalidImageName|ErrImageNeverPull/.test(probe.trouble);
    });
  }

  private async callPeers(probe: Probe, others: readonly Probe[]): Promise<void> {
    const { api } = this.cluster;
    const path = `${this.pods}/${probe.name}`;
    const peers = JSON.stringify(others.map(({ node, host }) => ({ node, host, port: AGENT_PORT })));
    // The kubelet shows the annotation to the probe as a file.
    await this.persist(ANSWERS_MS, async () => {
      const { metadata, ...rest } = pod.parse(await api.call('GET', path));
      const annotations = { ...metadata.annotations, [PEERS]: peers };
      return api.call('PUT', path, { ...rest, metadata: { ...metadata, annotations } }).catch(ignoring('Conflict'));
    });
    const unreached = (fault: Fault) => fault.message.replace(/\[?[\da-f.:]+\]?:\d+/g, 'the pod');
    probe.webhookError = await api.text(`${path}:${this.settings.webhookPort}/proxy/`).then(
      () => '',
      (error: unknown) => unreached(faultOf(error)),
    );
    await this.persist(ANSWERS_MS, () => this.read(probe).then(() => probe.peers));
  }

  /** Takes in what the probe has logged, and returns the rest of its log, or why that cannot be read. */
  private async read(probe: Probe): Promise<string> {
    const log = await this.cluster.api
      .text(`${this.pods}/${probe.name}/log?limitBytes=262144`)
      .catch((error: unknown) => faultOf(error).message);
    const reports = log.split('\n').flatMap((line) => probeLine.safeParse(parseJson(line)).data ?? []);
    Object.assign(probe, ...reports);
    return reports.length > 0 ? '' : log;
  }

  private persist<T>(forMs: number, attempt: () => Promise<T>) {
    return poll(this.cluster.system.clock, { everyMs: 1500, forMs }, () => (this.signal.throwIfAborted(), attempt()));
  }
}

/** With `ownNamespace`, in one that is made for them and admits them. Nodes next to each other in the list are tried against each other. */
export async function probeNodes(
  cluster: Examined,
  settings: Settings,
  nodes: readonly string[],
  { ownNamespace, signal }: { ownNamespace: boolean; signal: AbortSignal },
): Promise<Probe[]> {
  const id = newId(cluster.system).slice(0, 8);
  if (!ownNamespace) return new ProbeRun(cluster, settings, id, signal).run(nodes);
  const metadata = { name: `unilrc-doctor-${id}`, labels: { 'pod-security.kubernetes.io/enforce': 'privileged' } };
  await cluster.api.call('POST', '/api/v1/namespaces', { metadata });
  try {
    return await new ProbeRun({ ...cluster, namespace: metadata.name }, settings, id, signal).run(nodes);
  } finally {
    await cluster.api.call('DELETE', `/api/v1/namespaces/${metadata.name}`);
  }
}
