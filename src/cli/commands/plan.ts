// unilrc plan.
import { planOn } from '../../admin/dry-run.js';
import { suggestFor } from '../../admin/suggest-codes.js';
import { installedScheduling } from '../../controller/pool/agent-scheduling.js';
import { Node } from '../../crds/core.js';
import { ErasurePool } from '../../crds/pool.js';
import { Fault, ignoring } from '../../system/fault.js';
import { withControlPlane } from '../connect.js';
import type { Globals } from '../input/arguments.js';
import { readCluster, readPool } from '../input/resource-files.js';
import { report } from '../output/terminal.js';

export interface PlanFlags {
  readonly file?: string;
  readonly nodes?: string;
  readonly topologyKey?: string;
}

export async function plan(globals: Globals, flags: PlanFlags): Promise<void> {
  if (flags.file === '-' && flags.nodes === '-')
    throw new Fault('Invalid', 'only one of the two files can be standard input');
  const pool = flags.file === undefined ? undefined : await readPool(flags.file, globals.pool);
  const { nodes, scheduling, pools } =
    flags.nodes === undefined
      ? await withControlPlane(globals, async ({ store }) => ({
          nodes: await store.list(Node),
          scheduling: await installedScheduling(store),
          // A plan is often made before unilrc is installed.
          pools: (await store.list(ErasurePool).catch(ignoring('NotFound', 'Failed'))) ?? [],
        }))
      : { ...(await readCluster(flags.nodes)), pools: [] };
  const { json, lines } = pool
    ? planOn(pool, nodes, scheduling, pools)
    : suggestFor(nodes, flags.topologyKey, scheduling, pools);
  report(globals, json, lines);
  if (!json.accepted) process.exitCode = 1;
}
