// A volume's metadata under a stand-in for the engine, beside plain arrays that say what every page must hold.
//
// A page's content is a number that no other write has. Segments hold those numbers, and are deleted as soon as they are
// released. So a read fails if the map is wrong, and also if a segment was let go too early.
import assert from 'node:assert/strict';
import { Lru, range } from '../../../src/system/collections.js';
import { Fault } from '../../../src/system/fault.js';
import { Semaphore } from '../../../src/system/limits.js';
import { hexOf } from '../../../src/system/tree/paged-tree.js';
import { ExtentMap, segmentOf, STRIDE_PAGES } from '../../../src/volume/map/extents.js';
import { PageMap } from '../../../src/volume/map/page-map.js';
import { VolumeMetadata } from '../../../src/volume/metadata/volume-metadata.js';

/** What a clone shows where it has no extent. */
const ORIGIN = -1;

export class Store {
  blobs = new Map();
  sizes = new Map();
  /** Freed while a look-up was under way. */
  justFreed = new Set();
  readBytes = 0;
  writtenBytes = 0;
  /** Awaited before each read and write. */
  before = () => undefined;

  reserve(bytes) {
    const name = hexOf(this.sizes.size, 4);
    this.sizes.set(name, bytes);
    return name;
  }

  async write(name, content) {
    assert.equal(content.length, this.sizes.get(name));
    await this.before('write');
    this.writtenBytes += content.length;
    this.blobs.set(name, Buffer.from(content));
  }

  discard(names) {
    for (const name of names) this.blobs.delete(name);
  }

  /** A look-up may be overtaken by a checkpoint, so a blob that goes during its read is a failure that may pass. */
  async read(name, offset, length) {
    assert.ok(offset + length <= this.blobs.get(name)?.length || this.justFreed.has(name), `blob ${name} is gone`);
    await this.before('read');
    if (!this.blobs.has(name)) throw failure();
    this.readBytes += length;
    return this.blobs.get(name).subarray(offset, offset + length);
  }
}

export const failure = () => new Fault('Unavailable', 'the store failed');

export class ModelVolume {
  store = new Store();
  writes = 0;
  nextSegment = 1;
  /** By generation. */
  snapshots = new Map();
  /** By number: the extents that were put in each, and its pages' contents. */
  segments = new Map();
  unsealed = [];
  /** The first page and the count of each write and trim. */
  changes = [];
  turns = new Semaphore(1);
  lookUps = 0;

  constructor({ pages, segmentPages = 64, hasOrigin = false, limits, cacheBytes = 1 << 20, cache }) {
    Object.assign(this, { segmentPages, hasOrigin, limits, cacheBytes, cache });
    this.pages = new Int32Array(pages).fill(hasOrigin ? ORIGIN : 0);
    this.use(VolumeMetadata.create(this.options(), hasOrigin));
  }

  use(metadata) {
    [this.metadata, this.map] = [metadata, new PageMap()];
  }

  async resolve(start, end, generation) {
    const { map, metadata } = this;
    const layers = generation ? [] : [map.frozen, map.recent].map((layer) => layer?.within(start, end) ?? []);
    const stored = await this.lookingUp(() => metadata.resolve(start, end, generation));
    const top = new ExtentMap();
    for (const extent of [...stored, ...layers.flat()]) top.set(extent);
    return top.all();
  }

  /** Reads and compaction both look pages up beside checkpoints. */
  lookingUp(lookUp) {
    this.lookUps++;
    return lookUp().finally(() => --this.lookUps === 0 && this.store.justFreed.clear());
  }

  tidy = (isThorough, otherwise = 'routine') =>
    this.turns.run(() => this.metadata.tidy(isThorough ? 'thorough' : otherwise));

  options = () => ({ store: this.store, cache: this.cache ?? new Lru(this.cacheBytes), limits: this.limits });

  newSegment() {
    const segment = { number: this.nextSegment++, extents: [], contents: [] };
    this.segments.set(segment.number, segment);
    return segment;
  }

  append(segment, page, contents) {
    const address = segment.number * STRIDE_PAGES + segment.contents.length;
    segment.extents.push({ page, pageCount: contents.length, address });
    segment.contents.push(...contents);
    return segment.extents.at(-1);
  }

  write(page, pageCount) {
    if (!(this.unsealed.at(-1)?.contents.length < this.segmentPages)) this.unsealed.push(this.newSegment());
    const contents = range(pageCount).map(() => ++this.writes);
    this.pages.set(contents, page);
    this.changes.push([page, pageCount]);
    this.map.set(this.append(this.unsealed.at(-1), page, contents));
  }

  trim(page, pageCount) {
    this.pages.fill(0, page, page + pageCount);
    this.changes.push([page, pageCount]);
    this.map.set({ page, pageCount, address: 0 });
  }

  /** Segments take a blob of one byte, and count as no traffic. */
  stored(segment) {
    segment.name = this.store.reserve(1);
    this.store.blobs.set(segment.name, Buffer.alloc(1));
    return { number: segment.number, name: segment.name, pages: segment.contents.length };
  }

  /** Returns the generation of the snapshot that a label makes it. */
  checkpoint(label) {
    return this.turns.run(async () => {
      const { map, metadata, store } = this;
      const [pages, sealed, extents] = [this.pages.slice(), this.unsealed.splice(0), map.freeze().all()];
      const segments = sealed.map((segment) => this.stored(segment));
      const { state, released } = await metadata.checkpoint({ extents, segments, label });
      const manifest = JSON.stringify(state);
      await store.before('write');
      map.frozen = undefined;
      store.writtenBytes += manifest.length;
      for (const segment of sealed) segment.isCheckpointed = true;
      if (label) this.snapshots.set(metadata.snapshots.at(-1), { label, pages });
      store.discard(released);
      if (this.lookUps > 0) for (const name of released) store.justFreed.add(name);
      assert.equal(new Set(released).size, released.length);
      const snapshots = [...this.snapshots].filter(([generation]) => metadata.snapshots.includes(generation));
      this.committed = { manifest, pages, snapshots, names: new Set(store.blobs.keys()) };
      return metadata.snapshots.at(-1);
    });
  }

  async deleteSnapshot(generation) {
    await this.turns.run(() => this.metadata.deleteSnapshot(generation));
    this.snapshots.delete(generation);
  }

  /** As after a crash: all since the last checkpoint is lost. */
  async reopen() {
    const { manifest, pages, snapshots, names } = this.committed;
    for (const name of this.store.blobs.keys()) if (!names.has(name)) this.store.blobs.delete(name);
    [this.pages, this.snapshots, this.unsealed] = [pages.slice(), new Map(snapshots), []];
    this.use(await VolumeMetadata.open(this.options(), JSON.parse(manifest)));
  }

  /** `meanwhile` runs between the copying and the change of the map. */
  async compact(numbers, meanwhile = async () => undefined) {
    const { metadata } = this;
    const written = [...new Set(numbers)].flatMap((number) => this.segments.get(number).extents);
    const seen = await this.lookingUp(() =>
      metadata.stillSeen(written, () => (this.map.frozen ? undefined : this.map.recent)),
    );
    await this.move(numbers, seen, meanwhile);
  }

  async gather(start, end, meanwhile) {
    const found = await this.lookingUp(() => this.metadata.resolve(start, end));
    await this.move(
      [],
      found.filter(({ address }) => address > 0),
      meanwhile,
    );
  }

  async move(numbers, seen, meanwhile) {
    const { metadata } = this;
    const target = this.newSegment();
    const moves = seen.map((extent) => ({
      extent,
      address: this.append(target, extent.page, this.contentsOf(extent)).address,
    }));
    await meanwhile();
    await this.turns
      .run(() => metadata.relocate(numbers, moves, moves.length > 0 ? [this.stored(target)] : []))
      .catch((error) => {
        this.store.blobs.delete(target.name);
        throw error;
      });
    target.isCheckpointed = true;
  }

  contentsOf(extent) {
    if (extent.address === 0) return new Array(extent.pageCount).fill(0);
    const start = extent.address % STRIDE_PAGES;
    return this.segments.get(segmentOf(extent)).contents.slice(start, start + extent.pageCount);
  }

  /** A page that is written meanwhile may hold what it held before, or any later write. */
  async check(start, end, generation) {
    const pages = generation ? this.snapshots.get(generation).pages : this.pages;
    const [before, writes, changes] = [pages.slice(start, end), this.writes, this.changes.length];
    const found = new Int32Array(end - start).fill(this.hasOrigin ? ORIGIN : 0);
    const extents = await this.resolve(start, end, generation);
    for (const extent of extents) found.set(this.contentsOf(extent), extent.page - start);
    const since = generation ? [] : this.changes.slice(changes);
    const wasChanged = (page) => since.some(([first, count]) => page >= first && page < first + count);
    const isLater = (content, page) => wasChanged(page) && (content === 0 || content > writes);
    assert.deepEqual(
      found,
      before.map((content, index) => (isLater(found[index], start + index) ? found[index] : content)),
    );
    return extents;
  }

  /** As a read does: a segment that has no row, or no blob, must have lost its pages to a later write or a compaction. */
  async checkSegments(start, end, generation) {
    const missing = new Set();
    for (const number of new Set((await this.check(start, end, generation)).map(segmentOf))) {
      if (!this.segments.get(number)?.isCheckpointed) continue;
      if (!this.store.blobs.has((await this.metadata.segment(number))?.name)) missing.add(number);
    }
    if (missing.size === 0) return;
    for (const extent of await this.resolve(start, end, generation))
      assert.ok(!missing.has(segmentOf(extent)), `segment ${segmentOf(extent)} is needed, and is gone`);
  }

  /** Nothing else may be running. */
  async checkAll() {
    assert.deepEqual(this.metadata.snapshots, [...this.snapshots.keys()]);
    const numbers = new Set();
    for (const generation of [undefined, ...this.snapshots.keys()]) {
      for (const extent of await this.check(0, this.pages.length, generation))
        if (extent.address) numbers.add(segmentOf(extent));
      if (generation) assert.deepEqual(await this.metadata.labelOf(generation), this.snapshots.get(generation).label);
    }
    for (const number of numbers) {
      const { name } = this.segments.get(number);
      if (name) assert.ok(this.store.blobs.has(name), `segment ${number} is needed, and was deleted`);
      assert.equal((await this.metadata.segment(number))?.name, name);
    }
  }

  async settle(isThorough = true) {
    for (let didWork = true; didWork;) {
      await this.checkpoint();
      for (didWork = false; await this.tidy(isThorough);) didWork = true;
    }
  }

  /** After a thorough `settle`. */
  checkUsage() {
    const distinct = (...all) => new Set(all.flatMap((pages) => [...pages].filter((content) => content > 0))).size;
    const seen = distinct(this.pages, ...[...this.snapshots.values()].map(({ pages }) => pages));
    const { storedPages, snapshotPages, garbagePages } = this.metadata.usage;
    assert.deepEqual([storedPages - garbagePages, snapshotPages], [seen, seen - distinct(this.pages)]);
  }
}
