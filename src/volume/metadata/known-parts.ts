// The parts of one level that look-ups have found, so that later ones need not ask the tree.
import { at, firstWhere } from '../../system/collections.js';
import { LAST_KEY, type PartRow } from './level-draft.js';

/** That is a million records, in some tens of KiB. */
const MOST_PARTS = 128;

/** The keys from `from` on belong in the part, up to its end. With no part, the level has no records from there on. */
interface Known {
  from: string;
  readonly part: PartRow | undefined;
}

const endOf = ({ part }: Known) => part?.end ?? LAST_KEY;

export class KnownParts {
  /** By their ends. */
  private known: Known[] = [];

  find(key: string): { readonly part: PartRow | undefined } | undefined {
    const next = this.known[this.indexOf(key)];
    return next && next.from <= key ? next : undefined;
  }

  note(key: string, part: PartRow | undefined): void {
    const [index, found] = [this.indexOf(key), { from: key, part }];
    const next = this.known[index];
    if (next && endOf(next) === endOf(found)) next.from = key < next.from ? key : next.from;
    else if (this.known.length < MOST_PARTS) this.known.splice(index, 0, found);
    else this.known = [found];
  }

  private indexOf(key: string): number {
    return firstWhere(this.known.length, (index) => endOf(at(this.known, index)) > key);
  }
}
