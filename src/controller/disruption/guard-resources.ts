// A node's guard: a pod that does nothing, and a PodDisruptionBudget of the same name that lets it be evicted or not.
import { createHash } from 'node:crypto';
import {
  COMPONENT,
  PodTemplate,
  type BudgetResource,
  type PodResource,
  type PodTemplateResource,
} from '../../crds/core.js';
import { annotated, GROUP } from '../../crds/kind.js';
import { sameContent } from '../../crds/store.js';
import { isRecord } from '../../system/json.js';

export const GUARD = 'unilrc-guard';

const NODE = `${GROUP}/node`;
/** On a budget: why it is closed. */
const REASON = `${GROUP}/reason`;

/** On a guard pod: a digest of the template's spec that it was made from. */
const SPEC = `${GROUP}/spec`;
/** On the template: `webhook` if budgets are to allow evictions at all times, and leave it to admission to refuse them. */
const HELD_BY = `${GROUP}/held-by`;

const digest = (text: string) => createHash('sha256').update(text).digest('hex').slice(0, 24);

const guardName = (node: string): string => `${GUARD}-${node.length <= 200 ? node : digest(node)}`;

export const guardedNode = ({ metadata }: BudgetResource | PodResource): string | undefined =>
  metadata.annotations?.[NODE];

export const reasonOf = (budget: BudgetResource): string | undefined => budget.metadata.annotations?.[REASON];

export const isOpen = (budget: BudgetResource): boolean =>
  budget.spec.minAvailable === 0 && reasonOf(budget) === undefined;

/** It leaves out the image, which alone can be changed in a running pod. */
const digestOfSpec = ({ template: { spec } }: PodTemplateResource) =>
  digest(JSON.stringify({ ...spec, containers: spec.containers.map((each) => ({ ...each, image: undefined })) }));

export const isOutdated = (template: PodTemplateResource, pod: PodResource): boolean =>
  pod.metadata.annotations?.[SPEC] !== digestOfSpec(template);

/** kubectl drain refuses a pod that has no controller. Guards are also collected with the chart's template. */
function ownedBy({ metadata: { name, uid } }: PodTemplateResource) {
  const { apiVersion, kind } = PodTemplate;
  return [{ apiVersion, kind, name, uid, controller: true }];
}

/**
 * The pod with the template as its owner, or undefined if it needs no such change. After an upgrade a holder pod
 * outlives its DaemonSet, and kubectl drain refuses a node with a pod whose controller is gone. A tool that prunes in
 * the foreground, as Argo CD does, would also wait for the pod. So with no template, it is at least made not to block.
 */
export function adoptedHolder(template: PodTemplateResource | undefined, pod: PodResource): PodResource | undefined {
  const { labels, deletionTimestamp, ownerReferences } = pod.metadata;
  if (labels?.[COMPONENT] !== 'holder' || !deletionTimestamp) return undefined;
  const unblocked = (owner: unknown) => ({ ...(isRecord(owner) && owner), blockOwnerDeletion: false });
  const wanted = template ? ownedBy(template) : Array.isArray(ownerReferences) && ownerReferences.map(unblocked);
  if (!wanted || sameContent(ownerReferences, wanted)) return undefined;
  return { ...pod, metadata: { ...pod.metadata, ownerReferences: wanted } };
}

function metadataOf(template: PodTemplateResource, node: string) {
  return {
    name: guardName(node),
    // A label's value is too short for some nodes' names.
    labels: { ...template.template.metadata.labels, [NODE]: digest(node) },
    annotations: { [NODE]: node },
    ownerReferences: ownedBy(template),
  };
}

export function guardPod(template: PodTemplateResource, node: string): PodResource {
  const pod = { metadata: metadataOf(template, node), spec: { ...template.template.spec, nodeName: node } };
  return annotated(pod, SPEC, digestOfSpec(template));
}

/** The budget is closed for `reason`, or open if there is none. */
export function guardBudget(
  template: PodTemplateResource,
  node: string,
  reason: string | undefined,
  last?: BudgetResource,
): BudgetResource {
  const holds = reason !== undefined && template.metadata.annotations?.[HELD_BY] !== 'webhook';
  const spec = {
    selector: { matchLabels: { [NODE]: digest(node) } },
    minAvailable: holds ? 1 : 0,
    // The guard pod of a node that is down is not healthy, and an open budget must let it be evicted too.
    unhealthyPodEvictionPolicy: holds ? 'IfHealthyBudget' : 'AlwaysAllow',
  };
  return annotated({ metadata: last?.metadata ?? metadataOf(template, node), spec }, REASON, reason);
}
