// Declares the commands and their flags.
// Each command loads its code when it runs, which keeps an agent small and a start quick.
import { readFileSync } from 'node:fs';
import { Command, Option } from 'commander';
import { byteCount, wholeNumber, type Globals } from './input/arguments.js';
import { poolCommands } from './pool-commands.js';
import { roleCommands } from './role-commands.js';
import { volumeCommands } from './volume-commands.js';

export function program(): Command {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const root = new Command('unilrc')
    .description('Erasure-coded storage that survives the loss of a zone.')
    .version((JSON.parse(manifest) as { version: string }).version)
    .option('--local <dir>', 'use the local pool in this directory, and not Kubernetes')
    .option('--pool <name>', 'the pool, where there are several')
    .addOption(
      new Option('-o, --output <format>', 'json is for programs; html is for analyze')
        .choices(['text', 'json', 'html'])
        .default('text'),
    )
    .option('--kubeconfig <file>', 'as for kubectl')
    .option('--context <name>', 'as for kubectl')
    .addOption(
      new Option('-n, --namespace <name>', 'where unilrc is installed')
        .env('UNILRC_NAMESPACE')
        .default('unilrc-system'),
    )
    .hook('preAction', (self, command) => {
      if (self.opts<Globals>().output === 'html' && command.name() !== 'analyze')
        self.error('error: only analyze has -o html');
    })
    .configureHelp({ showGlobalOptions: true })
    .exitOverride();
  for (const add of [poolCommands, objectCommands, volumeCommands, snapshotCommands, localCommands, roleCommands])
    add(root, () => root.opts<Globals>());
  return root;
}

type Commands = (root: Command, globals: () => Globals) => void;

const objectCommands: Commands = (root, globals) => {
  const objects = () => import('./commands/objects.js');
  root
    .command('put')
    .description('store a file under a name, replacing what had that name')
    .argument('<name>')
    .argument('<file>', '- is standard input')
    .action(async (name: string, file: string) => (await objects()).put(globals(), name, file));
  root
    .command('get')
    .description('fetch a stored file')
    .argument('<name>')
    .argument('<file>', '- is standard output')
    .option('--offset <bytes>', 'start here', byteCount)
    .option('--length <bytes>', 'fetch at most this much', byteCount)
    .action(async (name: string, file: string, range: { offset?: number; length?: number }) =>
      (await objects()).get(globals(), name, file, range),
    );
  root
    .command('list')
    .description('list the stored files')
    .action(async () => (await objects()).list(globals()));
  root
    .command('delete')
    .description('delete a stored file')
    .argument('<name>')
    .action(async (name: string) => (await objects()).remove(globals(), name));
};

const snapshotCommands: Commands = (root, globals) => {
  const snapshot = root.command('snapshot').description("a volume's content at one moment");
  const actions = () => import('./commands/snapshots.js');
  snapshot
    .command('create')
    .description('take a snapshot, even while the volume is served')
    .argument('<name>')
    .requiredOption('--volume <name>', 'the volume to take it of')
    .action(async (name: string, { volume }: { volume: string }) => (await actions()).create(globals(), name, volume));
  snapshot
    .command('list')
    .description('list the snapshots')
    .action(async () => (await actions()).list(globals()));
  snapshot
    .command('delete')
    .description('delete a snapshot; volumes that were made from it stay')
    .argument('<name>')
    .action(async (name: string) => (await actions()).remove(globals(), name));
};

const localCommands: Commands = (root, globals) => {
  const local = root.command('local').description('run a pool of processes on this machine, without Kubernetes');
  const actions = () => import('./commands/local.js');
  local
    .command('up')
    .description('start a pool, or resume the one in the directory; returns when it is ready')
    .argument('<dir>')
    .option('-f, --file <pool.yaml>', 'the ErasurePool')
    .option('--nodes-per-zone <count>', 'by default enough for the code, and a spare', wholeNumber(1, 150))
    .action(async (dir: string, options: { file?: string; nodesPerZone?: number }) =>
      (await actions()).up(globals(), dir, options),
    );
  local
    .command('down')
    .description('stop its processes, and keep its data')
    .argument('<dir>')
    .action(async (dir: string) => (await actions()).down(globals(), dir));
  const faults = { kill: 'kill nodes', start: 'start nodes again', wipe: 'give nodes an empty disk' };
  for (const fault of ['kill', 'start', 'wipe'] as const) {
    local
      .command(fault)
      .description(faults[fault])
      .argument('<dir>')
      .argument('<targets...>', 'zone-2 or zone-2-node-5, counted from 1')
      .action(async (dir: string, targets: string[]) => (await actions()).act(globals(), fault, dir, targets));
  }
};
