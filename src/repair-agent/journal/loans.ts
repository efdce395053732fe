// Lends the ends of members' copies to the addon, which then answers their owners' appends with no JavaScript.
//
// An end is lent only under its member's lock, after an append that passed every check, and for requests just like that one.
// Whoever next takes the lock first takes the end back, so the rules in journal-member.ts never meet an append under way.
import type { MemberCall } from '../../protocol/journal-methods.js';
import { sleep, type Clock } from '../../system/clock.js';
import type { Fault } from '../../system/fault.js';
import type { EndOffer, JournalEnds, Loan, Settlement } from '../../wire/journal-ends.js';

const LONGEST_POLL_MS = 100;

export interface Lender {
  readonly ends: JournalEnds;
  /** By path, the members that are refused from now on. It outlives the disk's being detached, as the page cache does. */
  readonly failed: Map<string, Fault>;
  /** Runs a wait as a call to the disk, which fails with Unreachable if the disk hangs. */
  awaitDisk<T>(wait: () => Promise<T>): Promise<T>;
}

export class Loans {
  /** By the member's path. */
  private readonly lent = new Map<string, { call: MemberCall; loan: Loan; ending?: Promise<void> }>();

  constructor(
    private readonly clock: Clock,
    private readonly lender?: Lender,
  ) {}

  has(path: string): boolean {
    return this.lent.has(path);
  }

  lend(path: string, call: MemberCall, offer: EndOffer | undefined): void {
    const { disk, volume, member, run, pool, epoch } = call;
    const loan = offer && this.lender?.ends.lend(disk, { disk, volume, member, run, pool, epoch }, offer);
    if (loan) this.lent.set(path, { call, loan });
  }

  /** Stops the appends that would now be refused. It needs no lock. */
  recall(isRefused: (call: MemberCall) => boolean): void {
    for (const { call, loan } of this.lent.values()) if (isRefused(call)) loan.recall();
  }

  /** `apply` is called once the loan is over. If the disk hangs, that is after this has failed, and the loan stays until then. */
  async takeBack(path: string, apply: (settlement: Settlement) => void): Promise<void> {
    const lent = this.lent.get(path);
    if (!lent) return;
    const end = (settlement: Settlement) => {
      this.lent.delete(path);
      apply(settlement);
    };
    lent.loan.recall();
    const settlement = !lent.ending && lent.loan.settle();
    if (settlement) end(settlement);
    else {
      const ending = (lent.ending ??= this.awaitSettlement(lent.loan).then(end));
      await this.lender?.awaitDisk(() => ending);
    }
  }

  private async awaitSettlement(loan: Loan): Promise<Settlement> {
    for (let waitMs = 1; ; waitMs = Math.min(LONGEST_POLL_MS, 2 * waitMs)) {
      await sleep(this.clock, waitMs);
      const settlement = loan.settle();
      if (settlement) return settlement;
    }
  }
}
