// Sends the list changes of all a process's volumes together, so that an agent syncs once for all of them.
import type { ListChange } from '../../protocol/list-changes.js';
import { sleep } from '../../system/clock.js';
import { at } from '../../system/collections.js';
import { Semaphore } from '../../system/limits.js';
import type { Agents } from '../agents.js';
import { publishChanges, type Outcome } from './publish.js';

/** From the start of one batch to the next. */
const SPACING_MS = 200;

export class ListOutbox {
  private readonly oneAtATime = new Semaphore(1);
  private gathering?: { readonly changes: ListChange[]; readonly outcomes: Promise<Outcome[]> };
  private sentAtMs = -Infinity;

  constructor(private readonly agents: Agents) {}

  async send(change: ListChange): Promise<Outcome> {
    const changes: ListChange[] = [];
    const batch = (this.gathering ??= { changes, outcomes: this.oneAtATime.run(() => this.sendBatch(changes)) });
    const index = batch.changes.push(change) - 1;
    return at(await batch.outcomes, index);
  }

  private async sendBatch(changes: readonly ListChange[]): Promise<Outcome[]> {
    const { clock } = this.agents;
    await sleep(clock, Math.max(0, this.sentAtMs + SPACING_MS - clock.now()));
    [this.gathering, this.sentAtMs] = [undefined, clock.now()];
    return publishChanges(this.agents, changes, true);
  }
}
