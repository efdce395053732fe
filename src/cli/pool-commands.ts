// The commands that plan, watch and look after a pool.
import { Option, type Command } from 'commander';
import type { Shape } from '../codec/shape.js';
import type { DoctorFlags } from './commands/doctor.js';
import type { PlanFlags } from './commands/plan.js';
import { repeated, wholeNumber, type Globals } from './input/arguments.js';

export function poolCommands(root: Command, globals: () => Globals): void {
  const ofPool = (name: string, description: string) => root.command(name).description(description).argument('[pool]');
  const naming = (pool?: string) => ({ ...globals(), pool: pool ?? globals().pool });
  root
    .command('demo')
    .description('write a file to a volume in a local pool, lose a node and a zone, and read it back')
    .argument('[file]', 'the file to store; by default the Node.js binary')
    .action(async (file?: string) => (await import('./demo/demo.js')).demo(file));
  root
    .command('plan')
    .description('show how a pool would be placed, or without -f the codes that fit; exits 1 if refused')
    .option('-f, --file <pool.yaml>', 'the ErasurePool')
    .option(
      '--nodes <file>',
      "what kubectl get nodes -o yaml or json prints; - is standard input; by default the cluster's",
    )
    .addOption(new Option('--topology-key <label>', 'without -f, the label that names zones').conflicts('file'))
    .action(async (flags: PlanFlags) => (await import('./commands/plan.js')).plan(globals(), flags));
  root
    .command('doctor')
    .description('check a cluster, before or after installing; exits 1 if a check fails')
    .option('--bundle <file>', 'also gather what a bug report needs, as JSON; a name in .gz is compressed')
    .option('--image <name>', 'for the probes; by default the installed one')
    .option('--disk <dir>', "a directory to check on each storage node; by default the agents'", repeated)
    .option('--webhook-port <port>', "by default the controller's", wholeNumber(1, 65535))
    .option('--no-probes', 'run no pod on the nodes')
    .action(async (flags: DoctorFlags) =>
      (await import('./commands/doctor.js')).doctor(globals(), root.version() ?? '', flags),
    );
  root
    .command('analyze')
    .description('compare a code with Azure-LRC, two Cauchy LRCs and Reed-Solomon of the same size')
    .option('--zones <count>', 'as in an ErasurePool', wholeNumber(2, 15), 6)
    .option('--scale <count>', 'as in an ErasurePool', wholeNumber(1, 63), 1)
    .option(
      '--zones-per-group <count>',
      "as in an ErasurePool; it leaves the rivals' size as it is",
      wholeNumber(1, 15),
      1,
    )
    .action(async (shape: Shape) => (await import('./commands/analyze.js')).analyze(globals(), shape));
  ofPool('status', 'show the zones and nodes of a pool, what it can still lose, and its repairs')
    .option('-w, --watch', 'keep showing it')
    .action(async (pool: string | undefined, { watch }: { watch?: boolean }) =>
      (await import('./commands/status.js')).status(naming(pool), watch),
    );
  ofPool('scrub', 'check every block now, and repair what is damaged')
    .option('--wait', 'until it is done; exits 1 if some damage is left')
    .action(async (pool: string | undefined, { wait }: { wait?: boolean }) =>
      (await import('./commands/maintenance.js')).scrub(naming(pool), wait),
    );
  ofPool('pause', 'stop all movement of blocks between disks').action(async (pool?: string) =>
    (await import('./commands/maintenance.js')).pause(naming(pool), true),
  );
  ofPool('resume', 'let blocks move again').action(async (pool?: string) =>
    (await import('./commands/maintenance.js')).pause(naming(pool), false),
  );
  const nodes = root.command('node').description('the nodes that hold blocks');
  nodes
    .command('evacuate')
    .description("copy a node's blocks to others in its zone, and wait; exits 1 if that would lower redundancy")
    .argument('<node>')
    .option('--cancel', 'let it hold blocks again')
    .action(async (node: string, { cancel }: { cancel?: boolean }) =>
      (await import('./commands/evacuate.js')).evacuate(globals(), node, cancel),
    );
  nodes
    .command('replace-disk')
    .description(
      'say that a missing disk will not return, so that a new one is made on the filesystem now in its place',
    )
    .argument('<node>')
    .argument('[path]', 'the disk, as unilrc status names it; needed if several are missing')
    .action(async (node: string, path?: string) =>
      (await import('./commands/replace-disk.js')).replaceDisk(globals(), node, path),
    );
  root
    .command('recover')
    .description('make the pools, volumes, snapshots and files that the disks hold, after Kubernetes has lost them')
    .option('--salvage', 'go on although so many disks are missing that the last writes may be')
    .action(async ({ salvage }: { salvage?: boolean }) =>
      (await import('./commands/recover.js')).recover(globals(), salvage),
    );
}
