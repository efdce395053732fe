// A set of one dataset's stripes. It never changes, and sets that are made from each other share the sections that are
// alike. So a change or a comparison costs what differs, and a step for each section.
import * as z from 'zod';
import { id } from '../crds/kind.js';
import { at, ensure, firstWhere, sum } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { asId, entriesById, type RunId } from '../system/ids.js';
import { areAscending, combined, hasAny, pairsIn } from './bounds.js';
import { word } from './stripe.js';

/** It is a part of the format. */
const SECTION_STRIPES = 4096;
/** A run (12 bytes), the section's first seq (4), and its count of bounds (2). */
const SECTION_HEAD_BYTES = 18;

/** A place in a dataset's stripes, which are ordered by run and then by seq. */
export interface StripePoint {
  readonly run: RunId;
  readonly seq: number;
}

export interface StripeRange {
  readonly run: RunId;
  readonly start: number;
  readonly end: number;
}

/** The bounds count from `seq`. There is at least one range. */
interface Section extends StripePoint {
  readonly bounds: Uint16Array;
}

export const isBefore = (a: StripePoint, b: StripePoint): boolean => (a.run === b.run ? a.seq < b.seq : a.run < b.run);

const sectionStart = (seq: number) => seq - (seq % SECTION_STRIPES);

export class StripeSet {
  static readonly EMPTY = new StripeSet([]);

  private constructor(private readonly sections: readonly Section[]) {}

  /** The ranges may overlap, and come in any order. */
  static of(ranges: Iterable<StripeRange>): StripeSet {
    const sections: (StripePoint & { bounds: number[] })[] = [];
    const sorted = [...ranges].sort((a, b) => (a.run === b.run ? a.start - b.start : a.run < b.run ? -1 : 1));
    for (const { run, start, end } of sorted) {
      let last = sections.at(-1);
      for (let from = Math.max(start, last?.run === run ? last.seq + (last.bounds.at(-1) ?? 0) : 0); from < end;) {
        const seq = sectionStart(from);
        if (last?.run !== run || last.seq !== seq) sections.push((last = { run, seq, bounds: [] }));
        if (last.bounds.at(-1) === from - seq) last.bounds.pop();
        else last.bounds.push(from - seq);
        from = Math.min(end, seq + SECTION_STRIPES);
        last.bounds.push(from - seq);
      }
    }
    return new StripeSet(sections.map(({ run, seq, bounds }) => ({ run, seq, bounds: Uint16Array.from(bounds) })));
  }

  /** Reads what `encode` gave. */
  static decode(bytes: Buffer): StripeSet {
    const sections: Section[] = [];
    const malformed = () => new Fault('Damaged', 'a set of stripes is malformed');
    for (let offset = 0; offset < bytes.length;) {
      const start = offset + SECTION_HEAD_BYTES;
      if (start > bytes.length) throw malformed();
      const [last, run] = [sections.at(-1), asId<'run'>(bytes.toString('hex', offset, offset + 12))];
      const bounds = new Uint16Array(bytes.readUInt16LE(offset + 16));
      const section = { run: run === last?.run ? last.run : run, seq: bytes.readUInt32LE(offset + 12), bounds };
      offset = start + bounds.byteLength;
      if (offset > bytes.length) throw malformed();
      bytes.copy(new Uint8Array(bounds.buffer), 0, start, offset);
      const isSound = areAscending(bounds) && (bounds.at(-1) ?? Infinity) <= SECTION_STRIPES;
      if (!isSound || section.seq % SECTION_STRIPES !== 0 || (last && !isBefore(last, section))) throw malformed();
      sections.push(section);
    }
    return new StripeSet(sections);
  }

  get isEmpty(): boolean {
    return this.sections.length === 0;
  }

  get encodedBytes(): number {
    return sum(this.sections.map(({ bounds }) => SECTION_HEAD_BYTES + bounds.byteLength));
  }

  /** How many stripes it has. */
  count(): number {
    let count = 0;
    for (const { bounds } of this.sections) bounds.forEach((bound, index) => (count += index % 2 ? bound : -bound));
    return count;
  }

  has({ run, seq }: StripePoint): boolean {
    return this.hasAny({ run, start: seq, end: seq + 1 });
  }

  hasAny({ run, start, end }: StripeRange): boolean {
    for (let index = this.indexOf({ run, seq: start }); ; index++) {
      const section = this.sections[index];
      if (section?.run !== run || section.seq >= end) return false;
      if (hasAny(section.bounds, start - section.seq, end - section.seq)) return true;
    }
  }

  /** In order, and each as long as it can be. */
  *ranges(): Generator<StripeRange> {
    let last: { run: RunId; start: number; end: number } | undefined;
    for (const { run, seq, bounds } of this.sections) {
      for (const [start, end] of pairsIn(bounds)) {
        if (last?.run === run && last.end === seq + start) last.end = seq + end;
        else {
          if (last) yield last;
          last = { run, start: seq + start, end: seq + end };
        }
      }
    }
    if (last) yield last;
  }

  union(other: StripeSet): StripeSet {
    return this.isEmpty ? other : this.combine(other, (isOwn, isOthers) => isOwn || isOthers);
  }

  minus(other: StripeSet): StripeSet {
    return this.combine(other, (isOwn, isOthers) => isOwn && !isOthers);
  }

  intersect(other: StripeSet): StripeSet {
    return this.combine(other, (isOwn, isOthers) => isOwn && isOthers);
  }

  /** The stripes that only one of the two has. */
  differences(other: StripeSet): StripeSet {
    return this.combine(other, (isOwn, isOthers) => isOwn !== isOthers);
  }

  /** With no point, all of it. */
  before(point: StripePoint | undefined): StripeSet {
    if (!point) return this;
    const head = StripeSet.of([{ run: point.run, start: sectionStart(point.seq), end: point.seq }]);
    return new StripeSet(this.sections.slice(0, this.indexOf(point))).union(this.intersect(head));
  }

  encode(): Buffer {
    const bytes = Buffer.allocUnsafe(this.encodedBytes);
    let offset = 0;
    for (const { run, seq, bounds } of this.sections) {
      bytes.write(run, offset, 'hex');
      bytes.writeUInt32LE(seq, offset + 12);
      bytes.writeUInt16LE(bounds.length, offset + 16);
      bytes.set(new Uint8Array(bounds.buffer), offset + SECTION_HEAD_BYTES);
      offset += SECTION_HEAD_BYTES + bounds.byteLength;
    }
    return bytes;
  }

  /** By run, the bounds of its seqs. Format 1 has only this form. */
  toJSON(): Record<RunId, number[]> {
    const byRun = new Map<RunId, number[]>();
    for (const { run, start, end } of this.ranges()) ensure(byRun, run, () => []).push(start, end);
    return Object.fromEntries(byRun);
  }

  /** Of the section that the point is in, or else of the next. */
  private indexOf({ run, seq }: StripePoint): number {
    const start = { run, seq: sectionStart(seq) };
    return firstWhere(this.sections.length, (index) => !isBefore(at(this.sections, index), start));
  }

  private combine(other: StripeSet, keeps: (isOwn: boolean, isOthers: boolean) => boolean): StripeSet {
    const [keepsOwn, keepsOthers, keepsBoth] = [keeps(true, false), keeps(false, true), keeps(true, true)];
    if (other.isEmpty) return keepsOwn ? this : other;
    const sections: Section[] = [];
    for (let i = 0, j = 0; i < this.sections.length || j < other.sections.length;) {
      const own = this.sections[i];
      const others = other.sections[j];
      if (own && (!others || isBefore(own, others))) {
        if (keepsOwn) sections.push(own);
        i++;
      } else if (others && (!own || isBefore(others, own))) {
        if (keepsOthers) sections.push(others);
        j++;
      } else if (own && others) {
        const bounds = own === others ? [] : combined(own.bounds, others.bounds, keeps);
        if (bounds.length > 0) sections.push({ run: own.run, seq: own.seq, bounds: Uint16Array.from(bounds) });
        else if (own === others && keepsBoth) sections.push(own);
        i++;
        j++;
      }
    }
    return new StripeSet(sections);
  }
}

const fromJson = (byRun: Record<RunId, number[]>) =>
  StripeSet.of(
    entriesById(byRun).flatMap(([run, bounds]) => [...pairsIn(bounds)].map(([start, end]) => ({ run, start, end }))),
  );

/** An agent's calls to itself pass the set as it is. */
export const stripeSet: z.ZodType<StripeSet> = z.union([
  z.custom<StripeSet>((value) => value instanceof StripeSet),
  z.record(id.run, z.array(word).refine(areAscending)).transform(fromJson),
]);

export const stripePoint = z.object({ run: id.run, seq: word });
