// The last root of a volume that was deleted before its owner had released it.
//
// A snapshot of format 2 lives in its volume's newest root, and compaction moves its pages. An owner may have freed the
// old places on the word of a root that only the journal has, so keeping an earlier root's stripes would lose pages.
import type { Blob, VolumeStatus } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import type { ListHead } from '../../protocol/live-list.js';
import { isBefore } from '../../protocol/stripe-set.js';
import { startOfOwnerEpoch } from '../../protocol/stripe.js';
import { MemberCaller } from '../journal/members.js';
import { rootOf } from '../journal/records.js';
import { JournalLost, recoverTail } from '../journal/recover-tail.js';
import { RunContext } from '../run-context.js';

/** Whether `root` was stored after `other`. Another volume's root, which a clone starts from, comes before any. */
export function isLaterRoot(volumeId: string, root: Blob | undefined, other: Blob | undefined): boolean {
  return root?.owner === volumeId && (other?.owner !== volumeId || isBefore(other, root));
}

/** Fences the journal under the status's epoch, which the caller has raised. A lost journal is salvaged. */
export async function lastRootOf(agents: Agents, name: string, status: VolumeStatus, list?: ListHead) {
  const { id, epoch, journal = [] } = status;
  const context = new RunContext(agents.system, name);
  const caller = new MemberCaller(agents, id, startOfOwnerEpoch(epoch));
  const tail = await recoverTail(context, caller, [journal]).catch((error: unknown) => {
    if (error instanceof JournalLost) return recoverTail(context, caller, [journal], true);
    throw error;
  });
  const root = tail && rootOf(tail);
  return isLaterRoot(id, list?.root, root) ? list?.root : root;
}
