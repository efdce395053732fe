// Lets the node's pods into a namespace that Helm has made, on clusters that enforce Pod Security by default.
import { Namespace } from '../crds/core.js';
import { DONE, WorkQueue } from '../kube/work-queue.js';
import type { ControlPlane } from '../pool/client.js';

const ENFORCE = 'pod-security.kubernetes.io/enforce';

/** Tries until the namespace has a level. One that somebody has chosen is kept. */
export function labelNamespace({ system, store }: ControlPlane, namespace: string): void {
  const options = { activity: 'labelling the namespace', keyField: 'namespace', concurrency: 1, maxRetryMs: 60_000 };
  const queue = new WorkQueue(system, options, async (name) => {
    const found = await store.get(Namespace, name);
    if (!found || found.metadata.labels?.[ENFORCE] !== undefined) return DONE;
    const labels = { ...found.metadata.labels, [ENFORCE]: 'privileged' };
    await store.replace(Namespace, { ...found, metadata: { ...found.metadata, labels } });
    system.log.info({ namespace }, 'the namespace now admits privileged pods');
    return DONE;
  });
  queue.add(namespace);
}
