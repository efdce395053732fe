// A set of a disk's blocks, at a bit for each, with a count for each slot of each set.
import { at } from '../../system/collections.js';
import type { BlockId } from '../blocks/block-home.js';
import { stretchName, type SetSlot, type SlotNumbers, type Stretch } from './stretches.js';

interface Marks {
  readonly stretch: Stretch;
  readonly words: Int32Array;
  count: number;
}

export class MarkedBlocks {
  size = 0;
  /** By name. A stretch with no mark has no entry. The order is the cursor: the next to be taken from comes first. */
  private readonly stretches = new Map<string, Marks>();
  /** For each of `numbers.all`. */
  private readonly counts: number[];

  constructor(
    private readonly numbers: SlotNumbers,
    private readonly stretchStripes: number,
  ) {
    this.counts = numbers.all.map(() => 0);
  }

  /** The slots that have marked blocks. */
  slots(): (SetSlot & { count: number })[] {
    return this.numbers.all.flatMap((each, index) =>
      this.counts[index] ? { ...each, count: at(this.counts, index) } : [],
    );
  }

  allStretches(): Stretch[] {
    return [...this.stretches.values()].map(({ stretch }) => stretch);
  }

  /** `change` gets a function that marks a block of the stretch, or takes its mark off. */
  update(stretch: Stretch, change: (mark: (number: number, isMarked: boolean) => void) => void): void {
    const { counts, numbers } = this;
    const name = stretchName(stretch);
    let marks = this.stretches.get(name);
    change((number, isMarked) => {
      const word = marks?.words[number >> 5] ?? 0;
      if (((word >>> (number & 31)) & 1) === Number(isMarked)) return;
      const blocks = (this.stretchStripes / numbers.bySet.length) * counts.length;
      marks ??= { stretch, words: new Int32Array(Math.ceil(blocks / 32)), count: 0 };
      marks.words[number >> 5] = word ^ (1 << (number & 31));
      const step = isMarked ? 1 : -1;
      counts[number % counts.length] = at(counts, number % counts.length) + step;
      marks.count += step;
      this.size += step;
    });
    if (marks?.count) this.stretches.set(name, marks);
    else this.stretches.delete(name);
  }

  /**
   * Up to `most` marked blocks of the wanted slots that `accepts` takes. With `advances`, the next call begins where this
   * one ended, so blocks that cannot be dealt with hold up no others.
   */
  take(
    most: number,
    isWanted: (slot: SetSlot) => boolean,
    { accepts = () => true, advances = false }: { accepts?: (block: BlockId) => boolean; advances?: boolean },
  ): BlockId[] {
    const wanted = this.numbers.all.map((each, index) => !!this.counts[index] && isWanted(each));
    let unseen = this.counts.reduce((total, count, index) => total + (wanted[index] ? count : 0), 0);
    const blocks: BlockId[] = [];
    const passed: [string, Marks][] = [];
    for (const [name, marks] of this.stretches) {
      if (blocks.length >= most || unseen === 0) break;
      for (const number of numbersIn(marks.words, wanted)) {
        if (blocks.length >= most) break;
        unseen--;
        const block = this.numbers.blockAt(marks.stretch, number);
        if (accepts(block)) blocks.push(block);
      }
      // A stretch that was cut off keeps its turn, unless it had the whole batch.
      if (advances && (blocks.length < most || passed.length === 0)) passed.push([name, marks]);
    }
    for (const [name, marks] of passed) if (this.stretches.delete(name)) this.stretches.set(name, marks);
    return blocks;
  }
}

function numbersIn(words: Int32Array, wanted: readonly boolean[]): number[] {
  const numbers: number[] = [];
  words.forEach((word, index) => {
    for (let left = word; left !== 0; left &= left - 1) {
      const number = 32 * index + 31 - Math.clz32(left & -left);
      if (wanted[number % wanted.length]) numbers.push(number);
    }
  });
  return numbers;
}
