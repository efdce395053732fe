// The versions of the protocol, and how the two ends of a connection agree on one.
import * as z from 'zod';
import { Fault } from '../system/fault.js';
import { method } from './method.js';

const version = z.int().min(1);
const versions = z.object({ least: version, most: version });
export type Versions = z.infer<typeof versions>;

/** What this release speaks. A new version is for a change that an optional field or a new method cannot make. */
export const VERSIONS: Versions = { least: 1, most: 1 };

/** A connection's first call, in a frame of version 1. Each side gives what it speaks. */
export const HELLO = method('hello', versions, versions);

/** The first release has no such method, and refuses it as Invalid. */
export const FIRST_RELEASE: Versions = { least: 1, most: 1 };

/** The newest version that both speak. */
export function agree(own: Versions, other: Versions): number {
  const common = Math.min(own.most, other.most);
  if (common >= Math.max(own.least, other.least)) return common;
  const text = ({ least, most }: Versions) => (least === most ? `version ${least}` : `versions ${least} to ${most}`);
  const older = own.most < other.most ? 'this process' : 'it';
  throw new Fault(
    'Unreachable',
    `it speaks protocol ${text(other)}, and this process ${text(own)}; upgrade ${older}, a release at a time`,
  );
}
