// Surveys a pool by asking its agents directly.
import { ErasureObject } from '../crds/object.js';
import { ErasureVolume } from '../crds/volume.js';
import { expectedListOf } from '../objects/lifecycle.js';
import type { PoolClient } from '../pool/client.js';
import { surveyPool, type PoolSurvey } from '../pool/health/survey.js';
import { LiveLists } from '../pool/lists/live-lists.js';

/** The pool's health right now. The ErasurePool's status may be older. */
export async function inspectPool(client: PoolClient): Promise<PoolSurvey> {
  const { agents, store, pool } = client;
  const lists = new LiveLists();
  for (const object of await store.list(ErasureObject)) {
    const list = object.spec.pool === pool.metadata.name && expectedListOf(object, agents.view.placement.code.k);
    if (list) lists.add(list);
  }
  const seen = (await store.list(ErasureVolume)).filter(({ spec }) => spec.pool === pool.metadata.name);
  return surveyPool(agents, lists, client.nodes(), true, { seen, reread: (name) => store.get(ErasureVolume, name) });
}
