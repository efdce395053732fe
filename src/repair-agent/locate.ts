import type { Agents } from '../pool/agents.js';
import { HOLDS } from '../pool/protocol.js';
import type { Disk } from '../scheduler/placement.js';
import { at, chunked, groupBy } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import type { BlockId } from './block-store.js';

export interface Question extends BlockId {
  readonly disk: Disk;
}

/** Asks each disk whether it holds the block. The answer is undefined where it is out of reach. */
export async function locate(
  agents: Agents,
  questions: readonly Question[],
  verify = false,
): Promise<(boolean | undefined)[]> {
  const answers = new Array<boolean | undefined>(questions.length).fill(undefined);
  const byDisk = groupBy(questions.keys(), (index) => at(questions, index).disk);
  await mapLimited([...byDisk], 256, async ([{ id, node }, indexes]) => {
    for (const batch of chunked(indexes, verify ? 16 : 256)) {
      const blocks = batch.map((index) => at(questions, index)).map(({ stripe, slot }) => ({ stripe, slot }));
      const reply = await agents.call(node, HOLDS, { disk: id, blocks, verify }).catch(ignoring());
      if (!reply) return;
      batch.forEach((index, position) => (answers[index] = reply.result.held[position]));
    }
  });
  return answers;
}
