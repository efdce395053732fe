import { ErasureObject } from '../crds/object.js';
import { ErasureVolume } from '../crds/volume.js';
import type { PoolClient } from './client.js';
import { ListSet } from './list-set.js';
import { expectedListOf } from './object-record.js';
import { surveyPool, type PoolSurvey } from './survey.js';

/** The pool's health as it is now, whatever its status says. */
export async function inspectPool(client: PoolClient): Promise<PoolSurvey> {
  const { agents, store, pool } = client;
  const lists = new ListSet();
  for (const object of await store.list(ErasureObject)) {
    const list = object.spec.pool === pool.metadata.name && expectedListOf(object, agents.view.placement.code.k);
    if (list) lists.add(list);
  }
  const seen = (await store.list(ErasureVolume)).filter(({ spec }) => spec.pool === pool.metadata.name);
  return surveyPool(agents, lists, client.nodes(), true, { seen, reread: (name) => store.get(ErasureVolume, name) });
}
