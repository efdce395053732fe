// Waiting out an outage, since an I/O error would abort the filesystem on the device.
import type { Verdict } from '../../pool/stripes/block-requests.js';
import { UnreadableStripe } from '../../pool/stripes/read.js';
import { sleep } from '../../system/clock.js';
import { Fault, faultOf } from '../../system/fault.js';
import type { RunContext } from '../run-context.js';

/**
 * How long a stripe must stay unreadable in the same way before the read fails. Even a stripe that is gone may not be
 * lost: compaction may have moved its pages during the read, or its disk may have been unmounted a moment ago.
 */
const PROOF_MS: Record<Verdict, number> = { gone: 30_000, unreadable: 600_000, away: Infinity };

/** Repeats `attempt` until it succeeds, or what it reads is proved lost. `what` names the work in the log. */
export async function retrying<T>({ signal, system }: RunContext, what: string, attempt: () => Promise<T>): Promise<T> {
  let last: { verdict: Verdict; sinceMs: number } | undefined;
  for (let failures = 0; ; failures++) {
    try {
      const result = await attempt();
      signal.throwIfAborted();
      return result;
    } catch (error) {
      const fault = faultOf(error);
      signal.throwIfAborted();
      if (fault.code === 'Stopped' || fault.code === 'Deleted') throw fault;
      const verdict = fault instanceof UnreadableStripe ? fault.verdict : fault.code === 'Damaged' ? 'gone' : 'away';
      if (verdict !== last?.verdict) last = { verdict, sinceMs: system.clock.now() };
      if (system.clock.now() - last.sinceMs >= PROOF_MS[verdict]) throw new Fault('Damaged', fault.message);
      if (failures === 8) system.log.warn({ error: fault.message }, `${what} is waiting for nodes`);
      await sleep(system.clock, Math.min(verdict === 'gone' ? 8000 : 1000, 25 * 2 ** failures), signal);
    }
  }
}
