// The commands that make, change and serve volumes.
import { Option, type Command } from 'commander';
import type { Compression } from '../crds/volume.js';
import type { ServeFlags } from './commands/serve.js';
import type { CreateFlags } from './commands/volumes.js';
import { byteCount, cacheDirOption, cacheSizeOption, logLevelOption, type Globals } from './input/arguments.js';

/** Spelt out, so that parsing the flags loads no schema. */
const CHOICES: Compression[] = ['none', 'lz4', 'zstd'];

const compressionOption = (description: string) => new Option('--compression <codec>', description).choices(CHOICES);

export function volumeCommands(root: Command, globals: () => Globals): void {
  const volume = root.command('volume').description('thin block devices');
  const actions = () => import('./commands/volumes.js');
  volume
    .command('create')
    .description('make an empty volume, or one that starts as a snapshot')
    .argument('<name>')
    .option('--size <bytes>', 'such as 1Gi; with --from, by default that of the snapshot', byteCount)
    .option('--from <snapshot>', 'the snapshot to start as')
    .addOption(compressionOption('by default zstd'))
    .option('--key-file <file>', 'encrypt it, with the passphrase in this file; - is standard input')
    .action(async (name: string, options: CreateFlags) => (await actions()).create(globals(), name, options));
  volume
    .command('grow')
    .description('make a volume larger, even while it is served')
    .argument('<name>')
    .requiredOption('--size <bytes>', 'such as 2Gi', byteCount)
    .action(async (name: string, { size }: { size: number }) => (await actions()).grow(globals(), name, size));
  volume
    .command('set')
    .description("change a volume's compression, even while it is served")
    .argument('<name>')
    .addOption(compressionOption('old data is rewritten with it too').makeOptionMandatory())
    .action(async (name: string, { compression }: { compression: Compression }) =>
      (await actions()).set(globals(), name, compression),
    );
  volume
    .command('rekey')
    .description('change the passphrase of a volume that is not being served; no data is rewritten')
    .argument('<name>')
    .requiredOption('--key-file <file>', 'the passphrase that it has')
    .requiredOption('--new-key-file <file>', 'the passphrase to give it')
    .action(async (name: string, flags: { keyFile: string; newKeyFile: string }) =>
      (await actions()).rekey(globals(), name, flags),
    );
  volume
    .command('list')
    .description('list the volumes')
    .action(async () => (await actions()).list(globals()));
  volume
    .command('delete')
    .description('delete a volume that is not being served; its snapshots stay')
    .argument('<name>')
    .action(async (name: string) => (await actions()).remove(globals(), name));
  volume
    .command('serve')
    .description('export a volume over NBD until interrupted; resumes its own last run at once')
    .argument('<name>')
    .requiredOption('--socket <path>', 'the Unix socket to make')
    .option('--key-file <file>', 'the passphrase of an encrypted volume; - is standard input')
    .option('--force', 'take the volume from an owner that is alive')
    .option('--salvage', 'open it although most of its journal is lost, without its last minute of writes')
    .option(
      '--state-dir <dir>',
      'for writes that are not flushed yet; by default in the local pool, or ~/.local/state/unilrc',
    )
    .addOption(cacheDirOption())
    .addOption(cacheSizeOption('the size of that file (1Gi), or without one of the cache in memory (64Mi)'))
    .option('--zone <zone>', 'the zone of this machine, for counting bytes between zones')
    .addOption(logLevelOption())
    .action(async (name: string, flags: ServeFlags) =>
      (await import('./commands/serve.js')).serve(globals(), name, flags),
    );
}
