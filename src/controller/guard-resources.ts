// A node's guard: a pod that does nothing, and a PodDisruptionBudget of the same name that lets it be evicted or not.
import { createHash } from 'node:crypto';
import { PodTemplate, type BudgetResource, type PodResource, type PodTemplateResource } from '../crds/core.js';
import { annotated, GROUP } from '../crds/kind.js';

export const GUARD = 'unilrc-guard';

const NODE = `${GROUP}/node`;
/** On a budget: why it is closed. */
const REASON = `${GROUP}/reason`;

const digest = (node: string) => createHash('sha256').update(node).digest('hex').slice(0, 24);

export const guardName = (node: string): string => `${GUARD}-${node.length <= 200 ? node : digest(node)}`;

export const guardedNode = ({ metadata }: BudgetResource | PodResource): string | undefined =>
  metadata.annotations?.[NODE];

export const isOpen = (budget: BudgetResource): boolean => budget.spec.minAvailable === 0;

export const reasonOf = (budget: BudgetResource): string | undefined => budget.metadata.annotations?.[REASON];

/** The template owns them, so they go with the chart. kubectl drain also refuses a pod that has no controller. */
function metadataOf({ metadata: { name, uid }, template }: PodTemplateResource, node: string) {
  const { apiVersion, kind } = PodTemplate;
  return {
    name: guardName(node),
    // A label's value is too short for some nodes' names.
    labels: { ...template.metadata.labels, [NODE]: digest(node) },
    annotations: { [NODE]: node },
    ownerReferences: [{ apiVersion, kind, name, uid, controller: true }],
  };
}

export function guardPod(template: PodTemplateResource, node: string): PodResource {
  return { metadata: metadataOf(template, node), spec: { ...template.template.spec, nodeName: node } };
}

/** Without a reason it is open. */
export function guardBudget(
  template: PodTemplateResource,
  node: string,
  reason: string | undefined,
  last?: BudgetResource,
): BudgetResource {
  const spec = {
    selector: { matchLabels: { [NODE]: digest(node) } },
    minAvailable: reason === undefined ? 0 : 1,
    // The pod of a node that is down is not healthy.
    unhealthyPodEvictionPolicy: reason === undefined ? 'AlwaysAllow' : 'IfHealthyBudget',
  };
  return annotated({ metadata: last?.metadata ?? metadataOf(template, node), spec }, REASON, reason);
}
