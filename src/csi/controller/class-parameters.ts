// The parameters of a StorageClass.
import { compression, COMPRESSIONS, type Compression } from '../../crds/volume.js';
import { Fault } from '../../system/fault.js';
import { listed, printable } from '../../system/format.js';
import { describeIssues } from '../../system/schema-errors.js';
import { deviceOptions, type DeviceOptions } from '../device-options.js';

export interface ClassParameters {
  readonly pool?: string | undefined;
  readonly compression?: Compression | undefined;
  readonly encrypted?: true | undefined;
}

const KNOWN = ['pool', 'compression', 'encrypted', ...deviceOptions.keyof().options];

const refusal = (key: string, given: string, choices: readonly string[]) =>
  new Fault(
    'Invalid',
    `the parameter ${key} is one of ${choices.join(', ')}, and not '${printable(given.slice(0, 64))}'`,
  );

export function classParameters(given: Record<string, string>): ClassParameters & { device: DeviceOptions } {
  const unknown = Object.keys(given).filter((key) => !KNOWN.includes(key) && !key.startsWith('csi.storage.k8s.io/'));
  if (unknown.length > 0)
    throw new Fault(
      'Invalid',
      `the parameters of a StorageClass are ${KNOWN.join(', ')}, and not ${printable(listed(unknown))}`,
    );
  const { pool, compression: codec, encrypted = 'false' } = given;
  const parsed = compression.optional().safeParse(codec);
  if (!parsed.success) throw refusal('compression', codec ?? '', COMPRESSIONS);
  if (encrypted !== 'true' && encrypted !== 'false') throw refusal('encrypted', encrypted, ['true', 'false']);
  const device = deviceOptions.safeParse(given);
  if (!device.success) throw new Fault('Invalid', `the parameter ${printable(describeIssues(device.error))}`);
  return { pool, compression: parsed.data, encrypted: encrypted === 'true' || undefined, device: device.data };
}
