// The parts of Kubernetes that a drain meets: kubelets, the eviction API, and the agents' DaemonSet.
import { Budget, COMPONENT, ControllerRevision, Node, Pod, PodTemplate } from '../../src/crds/core.js';
import { update } from '../../src/crds/store.js';

const REVISION = 'controller-revision-hash';
const RUNNING = { phase: 'Running', conditions: [{ type: 'Ready', status: 'True' }] };
const containers = [{ image: 'unilrc' }];
const quietly = () => undefined;

export class Kubelets {
  revision = 0;

  static async install(pool) {
    const kubelets = Object.assign(new Kubelets(), { pool, store: pool.store });
    const template = { metadata: { labels: { [COMPONENT]: 'guard' } }, spec: { containers } };
    await pool.store.create(PodTemplate, { metadata: { name: 'unilrc-guard' }, template });
    await kubelets.upgrade();
    for (const { name } of pool.nodes) await kubelets.makeAgentPod(name);
    void kubelets.run();
    await pool.sleep(20_000);
    return kubelets;
  }

  upgrade() {
    const name = `r${++this.revision}`;
    return this.store.create(ControllerRevision, {
      metadata: { name, labels: { [REVISION]: name } },
      revision: this.revision,
    });
  }

  makeAgentPod(node) {
    const labels = { [COMPONENT]: 'agent', [REVISION]: `r${this.revision}` };
    return this.store.create(Pod, {
      metadata: { name: `agent-${node}`, labels },
      spec: { nodeName: node, containers },
    });
  }

  /** An agent whose pod is deleted is away for five seconds. */
  async run() {
    const { pool, store } = this;
    for (; ; await pool.sleep(500)) {
      const pods = await store.list(Pod);
      for (const pod of pods.filter(({ status, spec }) => !status && pool.agents.get(spec.nodeName).alive))
        await store.replace(Pod, { ...pod, status: RUNNING }).catch(quietly);
      for (const { name } of pool.nodes.filter(
        (node) => !pods.some(({ metadata }) => metadata.name === `agent-${node.name}`),
      )) {
        pool.agents.get(name).kill();
        await this.makeAgentPod(name);
        pool.after(5000, () => void pool.boot(name));
      }
    }
  }

  cordon = (node, unschedulable = true) =>
    update(this.store, Node, node, (last) => ({ ...last, spec: { unschedulable } }));
  budget = (node) => this.store.get(Budget, `unilrc-guard-${node}`);
  guarded = async () =>
    (await this.store.list(Budget)).map(({ metadata }) => metadata.name.replace('unilrc-guard-', '')).sort();
  outdated = async () =>
    (await this.store.list(Pod)).filter(
      ({ metadata: { labels } }) => (labels[REVISION] ?? `r${this.revision}`) !== `r${this.revision}`,
    );

  /** Returns whether the node is free of guards. */
  async evict(node) {
    const [pod, budget] = [await this.store.get(Pod, `unilrc-guard-${node}`), await this.budget(node)];
    if (pod?.status && budget?.spec.minAvailable > 0) return false;
    if (pod) await this.store.remove(Pod, pod);
    return true;
  }

  async drain(node, forMs = 900_000) {
    await this.cordon(node);
    await this.pool.until(() => this.evict(node), forMs);
  }
}
