// The commands that the chart's pods run.
import { Option, type Command } from 'commander';
import { NEWEST_FORMAT } from '../crds/placement.js';
import { ATTACH_CHOICES } from '../csi/device-options.js';
import type { AgentFlags } from '../daemons/agent.js';
import type { ControllerFlags } from '../daemons/controller.js';
import type { CsiFlags } from '../daemons/csi.js';
import type { EngineFlags } from '../daemons/engine-flags.js';
import type { ProbeFlags } from '../daemons/probe.js';
import {
  byteCount,
  cacheDirOption,
  cacheSizeOption,
  checkName,
  logLevelOption,
  milliseconds,
  repeated,
  wholeNumber,
  type Globals,
} from './input/arguments.js';

const leaseOption = (defaultSeconds: number, meaning: string) =>
  new Option('--lease <duration>', meaning)
    .argParser(milliseconds)
    .default(defaultSeconds * 1000, `${defaultSeconds}s`);
const nodeOption = () => new Option('--node <name>', "this node's name").env('NODE_NAME').makeOptionMandatory();
const runDirOption = () =>
  new Option('--run-dir <dir>', 'where the engine, the holder and the driver meet').default('/run/unilrc');

export function roleCommands(root: Command, globals: () => Globals): void {
  const role = (name: string, description: string) =>
    root
      .command(name)
      .description(description)
      .addOption(logLevelOption())
      .option('--health-port <port>', 'serve /healthz, /readyz and any /metrics', wholeNumber(1, 65535));
  role('controller', 'run the controller; of several, one leads')
    .addOption(leaseOption(15, 'how long a silent leader keeps its place'))
    .option('--webhook-port <port>', 'serve admission', wholeNumber(1, 65535))
    .option(
      '--max-format <format>',
      'write no newer storage format, so that a rollback stays possible',
      wholeNumber(1, NEWEST_FORMAT),
    )
    .option('--dead-node-after <duration>', 'move the pods of a node that has been NotReady for so long', milliseconds)
    .option('--restart-broken-pods', 'delete pods whose device has died, if a controller makes them again')
    .option('--label-namespace', 'let privileged pods into its namespace, unless that has a Pod Security level')
    .action(async (flags: ControllerFlags) =>
      (await import('../daemons/controller.js')).runController(globals(), flags),
    );
  role('agent', "run the agent that keeps one node's blocks")
    .addOption(nodeOption())
    .requiredOption('--disk <dir>', 'a directory for blocks; give one for each disk', repeated)
    .addOption(
      new Option('--host <ip>', 'the address to listen on and be reached by').env('POD_IP').default('127.0.0.1'),
    )
    .option('--port <port>', '0 takes the last one, or else a free one', wholeNumber(0, 65535), 0)
    .option('--state-dir <dir>', 'for what it remembers; on none of the disks, and by default in ~/.local/state/unilrc')
    .option(
      '--system-reserve <percent>',
      'how much to leave free of a filesystem that the system uses too',
      wholeNumber(0, 90),
      20,
    )
    .option('--require-mounts', "make no new disk on the system's filesystem")
    .addOption(leaseOption(30, 'how long it may be silent before it counts as down'))
    .action(async (flags: AgentFlags) => {
      checkName('node', flags.node);
      await (await import('../daemons/agent.js')).runAgent(globals(), flags);
    });
  role('csi', "run the CSI driver: a node's service with --node, else the controller service")
    .requiredOption('--socket <path>', 'the Unix socket to make')
    .option('--node <name>', "this node's name")
    .addOption(runDirOption())
    .addOption(
      new Option('--attach <kind>', 'the kind of block device, unless a volume names one')
        .choices(ATTACH_CHOICES)
        .default('auto'),
    )
    .action(async (flags: CsiFlags) => {
      if (flags.node !== undefined) checkName('node', flags.node);
      await (await import('../daemons/csi.js')).runCsi(globals(), flags);
    });
  root
    .command('probe', { hidden: true })
    .description('what doctor runs on each node')
    .requiredOption('--host <dir>', "where the node's root is seen")
    .requiredOption('--port <port>', 'to answer on', repeated)
    .requiredOption('--peers <file>', 'will list the other probes')
    .requiredOption('--kubelet-dir <dir>')
    .requiredOption('--run-dir <dir>')
    .option('--disk <dir>', 'one for each disk', repeated)
    .action(async (flags: ProbeFlags) => (await import('../daemons/probe.js')).runProbe(flags));
  role('engine', "serve the volumes that one node's pods use")
    .addOption(nodeOption())
    .addOption(runDirOption())
    .option('--state-dir <dir>', 'for writes that are not flushed yet', '/var/lib/unilrc/engine')
    .addOption(
      new Option('--memory <size>', 'the memory that all its volumes together keep within')
        .argParser(byteCount)
        .default(512 << 20, '512Mi'),
    )
    .option(
      '--threads <count>',
      'that divide its volumes and --memory (one for each 512Mi, up to the cores)',
      wholeNumber(1, 16),
    )
    .addOption(cacheDirOption())
    .addOption(cacheSizeOption('the size of that file (1Gi), and the most that the cache takes of --memory'))
    .action(async (flags: EngineFlags) => {
      checkName('node', flags.node);
      await (await import('../daemons/engine.js')).runEngine(globals(), flags);
    });
}
