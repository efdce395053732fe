// What a volume's metadata says of each snapshot, and how resources name one.
import * as z from 'zod';
import { PAGE_BYTES } from '../../codec/checksum.js';
import { id, natural } from '../../crds/kind.js';
import type { Blob } from '../../crds/volume.js';
import { Fault } from '../../system/fault.js';
import type { RunId, VolumeId } from '../../system/ids.js';
import { parseJson } from '../../system/json.js';
import type { SnapshotEntry } from '../map/manifest.js';

/** The id, the name, the volume's size, the run that took it, about how many pages hold data, and whether it is encrypted. */
const label = z.tuple([id.snapshot, z.string(), natural, id.run, natural], z.boolean());

/**
 * A snapshot of format 2 is a generation of its volume, and has no stripe of its own. So its checkpoint has no bytes,
 * and gives the generation as its `seq`. An earlier release passes such a checkpoint on whole, and fails to read it.
 */
export const isGeneration = ({ bytes }: Blob): boolean => bytes === 0;

export function encodeLabel(
  { id: own, name, size }: SnapshotEntry,
  run: RunId,
  usedPages: number,
  isEncrypted = false,
) {
  return Buffer.from(JSON.stringify([own, name, size, run, usedPages, ...(isEncrypted ? [true] : [])]));
}

export function decodeLabel(owner: VolumeId, generation: number, bytes: Buffer) {
  const fields = label.safeParse(parseJson(bytes)).data;
  if (!fields) throw new Fault('Damaged', "a snapshot's label is malformed");
  const [own, name, size, run, usedPages, encrypted] = fields;
  const checkpoint: Blob = {
    owner,
    run,
    seq: generation,
    bytes: 0,
    blockBytes: PAGE_BYTES,
    ...(encrypted && { encrypted }),
  };
  return { snapshot: { id: own, name, size, checkpoint }, usedPages };
}

/** `labels` is by generation. */
export const snapshotsIn = (owner: VolumeId, labels: ReadonlyMap<number, Buffer>): SnapshotEntry[] =>
  [...labels].map((each) => decodeLabel(owner, ...each).snapshot);
