// The recent changes to one live list, from which a disk or a process that has missed some is brought up to date.
import { bytesOfChange, composed, type ListChange, type StripeChange } from '../../protocol/list-changes.js';
import type { StripeSet } from '../../protocol/stripe-set.js';
import { at, leastBy, range } from '../../system/collections.js';

const MAX_STEPS = 8;
/** Once the oldest step is larger than the list by this much, sending the whole list is no worse. */
const SLACK_BYTES = 256;

interface Step {
  readonly change: StripeChange;
  /** The version that it leads to. */
  readonly version: string;
  /** How many changes it is made of. */
  readonly count: number;
}

export class ListHistory {
  /** From the oldest. */
  private readonly steps: Step[] = [];

  add({ head, ...change }: ListChange, live: StripeSet): void {
    const { steps } = this;
    steps.push({ change, version: head.version, count: 1 });
    if (steps.length <= MAX_STEPS) return;
    // Steps get longer with their age, so a holder is sent a small multiple of what it has missed.
    const lengthOf = (index: number) => (at(steps, index).count + at(steps, index + 1).count) * 2 ** index;
    const index = leastBy(range(MAX_STEPS), lengthOf) ?? 0;
    const [first, second] = [at(steps, index), at(steps, index + 1)];
    const count = first.count + second.count;
    steps.splice(index, 2, { change: composed(first.change, second.change), version: second.version, count });
    if (index === 0 && bytesOfChange(at(steps, 0).change) > live.encodedBytes + SLACK_BYTES) steps.shift();
  }

  /** Undefined if the history does not reach back to that version. */
  since(version: string): StripeChange | undefined {
    const changes = this.steps.filter((step) => step.version > version).map(({ change }) => change);
    return (changes[0]?.since ?? 'g') <= version ? changes.reduce(composed) : undefined;
  }
}
