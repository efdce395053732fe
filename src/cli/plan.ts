// unilrc plan.
import { installedScheduling } from '../controller/agent-scheduling.js';
import { Node } from '../crds/core.js';
import { Fault } from '../system/fault.js';
import type { Globals } from './arguments.js';
import { withControlPlane } from './connect.js';
import { planOn } from './dry-run.js';
import type { PlanFlags } from './pool-commands.js';
import { readCluster, readPool } from './resource-files.js';
import { suggestFor } from './suggest.js';
import { report } from './terminal.js';

export async function plan(globals: Globals, flags: PlanFlags): Promise<void> {
  if (flags.file === '-' && flags.nodes === '-')
    throw new Fault('Invalid', 'only one of the two files can be standard input');
  const pool = flags.file === undefined ? undefined : await readPool(flags.file, globals.pool);
  const { nodes, scheduling } = await (flags.nodes === undefined
    ? withControlPlane(globals, async ({ store }) => ({
        nodes: await store.list(Node),
        scheduling: await installedScheduling(store),
      }))
    : readCluster(flags.nodes));
  const { json, lines } = pool ? planOn(pool, nodes, scheduling) : suggestFor(nodes, flags.topologyKey, scheduling);
  report(globals, json, lines);
  if (!json.accepted) process.exitCode = 1;
}
