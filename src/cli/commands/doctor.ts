// unilrc doctor.
import { isAbsolute } from 'node:path';
import { gzipSync } from 'node:zlib';
import { gatherBundle } from '../../admin/doctor/bundle.js';
import { examine } from '../../admin/doctor/examine.js';
import type { Finding } from '../../admin/doctor/findings.js';
import { settingsOf, type Overrides } from '../../admin/doctor/settings.js';
import { connectToKubernetes } from '../../kube/connect.js';
import { Fault } from '../../system/fault.js';
import { realSystem } from '../../system/system.js';
import type { Globals } from '../input/arguments.js';
import { isStandardOutput, writeOutput } from '../input/user-files.js';
import { interruption, progress, report } from '../output/terminal.js';

export interface DoctorFlags extends Overrides {
  readonly bundle?: string;
  readonly probes: boolean;
}

const linesOf = ({ check, result, message, remedy }: Finding) => [
  `${(result === 'failed' ? 'FAILED' : result).padEnd(9)}${check.padEnd(14)}${message}`,
  ...(remedy === undefined ? [] : [' '.repeat(23) + remedy]),
];

export async function doctor(globals: Globals, version: string, flags: DoctorFlags): Promise<void> {
  if (globals.local !== undefined) throw new Fault('Invalid', 'doctor checks a cluster; for a local pool, use status');
  const stray = flags.disk?.find((path) => !isAbsolute(path));
  if (stray !== undefined) throw new Fault('Invalid', `--disk takes a node's absolute path, and not '${stray}'`);
  const [system, signal] = [realSystem(), interruption(30_000)];
  const { store, api, close } = await connectToKubernetes(system, globals, 'library');
  const cluster = { system, store, api, namespace: globals.namespace };
  const check = async () => {
    progress('Checking the cluster and its nodes...');
    return examine(cluster, () => settingsOf(cluster, version, flags), flags.probes, signal).finally(() =>
      progress(''),
    );
  };
  // The file is opened first, so that a bad path is refused before any pod is made.
  const checkInto = (path: string) =>
    writeOutput(path, async (sink) => {
      const examination = await check();
      const bundle = {
        format: 1,
        version,
        date: system.clock.date(),
        ...examination,
        ...(await gatherBundle(cluster)),
      };
      const text = Buffer.from(`${JSON.stringify(bundle, undefined, 1)}\n`);
      await sink.write([path.endsWith('.gz') ? gzipSync(text) : text]);
      return examination;
    });
  const { findings } = await (flags.bundle === undefined ? check() : checkInto(flags.bundle)).finally(close);
  const ok = findings.every(({ result }) => result !== 'failed');
  if (!isStandardOutput(flags.bundle ?? '')) report(globals, { ok, findings }, findings.flatMap(linesOf));
  if (!ok) process.exitCode = 1;
}
