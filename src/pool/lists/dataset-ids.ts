// New ids for volumes and objects. protocol/tombstones.ts says why agents give them out.
import { NEW_DATASET_ID } from '../../protocol/pool-methods.js';
import { AGENT_AWAY } from '../../system/fault.js';
import type { DatasetId } from '../../system/ids.js';
import { newId, tolerating } from '../../system/system.js';
import type { Agents } from '../agents.js';

const NODES_TRIED = 3;

/** Every caller tries the same nodes in the same order. If none answers, a random id does, at the cost of a tombstone. */
export async function newDatasetId(agents: Agents, key?: string): Promise<DatasetId> {
  const { format, spec } = agents.view.placement;
  const likely = format < 2 ? [] : spec.nodes.filter(({ name }) => !agents.seemsDown(name));
  for (const { name } of likely.slice(0, NODES_TRIED)) {
    const reply = await agents
      .call(name, NEW_DATASET_ID, { key }, { impatient: true })
      .catch(tolerating(agents.system, 'asking an agent for an id', ...AGENT_AWAY));
    if (reply) return reply.result.id;
  }
  return newId(agents.system);
}
