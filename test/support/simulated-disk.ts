// A host's files as its kernel shows them, and what a power cut would leave of them.
import { dirname } from 'node:path';
import { ensure } from '../../src/system/collections.js';
import { Fault } from '../../src/system/fault.js';
import { holding } from '../../src/system/memory.js';

const [PAGE, SECTOR] = [4096, 512];
const ZEROS = Buffer.alloc(PAGE);
const ROOMY = 2 ** 40;
/** A new one each time: one that was shared would keep every dead process, and so every world, in memory. */
export const never = () => new Promise(() => undefined);

const splitPaths = new Map();

/** Splitting paths, and hashing their parts, would be a twentieth of a run. */
function namesIn(path) {
  if (splitPaths.size > 20_000) splitPaths.clear();
  return ensure(splitPaths, path, () => path.split('/').filter(Boolean));
}

class File {
  data = Buffer.alloc(0);
  length = 0;
  syncedLength = 0;
  /** By page: what the disk holds, where the cache may differ. */
  onDisk = new Map();
  dirty = new Set();
  /** The pages that take no space. */
  holes = new Set();

  write(bytes, position) {
    const end = position + bytes.length;
    for (let page = Math.floor(position / PAGE); page * PAGE < end; page++) {
      const old = () => Buffer.concat([this.data.subarray(page * PAGE, this.length)], PAGE);
      if (!this.onDisk.has(page)) this.onDisk.set(page, page * PAGE < this.length ? old() : ZEROS);
      this.dirty.add(page);
      this.holes.delete(page);
    }
    this.resize(Math.max(this.length, end));
    bytes.copy(this.data, position);
  }

  /** Like a write, it can be undone or torn until it is synced. */
  punchHole(position, length) {
    if (position < this.length) this.write(Buffer.alloc(Math.min(length, this.length - position)), position);
    for (let page = Math.ceil(position / PAGE); (page + 1) * PAGE <= Math.min(position + length, this.length); page++)
      this.holes.add(page);
  }

  get usedBytes() {
    return this.length - this.holes.size * PAGE;
  }

  resize(length) {
    if (length > this.data.length) this.data = Buffer.concat([this.data], Math.max(length, 2 * this.data.length));
    if (length < this.length) for (const page of this.holes) if ((page + 1) * PAGE > length) this.holes.delete(page);
    this.data.fill(0, Math.min(this.length, length), length);
    [this.length, this.syncedLength] = [length, Math.min(this.syncedLength, length)];
  }

  sync() {
    if (this.dirty.size === this.onDisk.size) this.onDisk.clear();
    else for (const page of this.dirty) this.onDisk.delete(page);
    this.dirty.clear();
    this.syncedLength = this.length;
  }

  /** The least that a power cut would leave. */
  durable() {
    if (this.onDisk.size === 0) return this.data.subarray(0, this.syncedLength);
    const content = Buffer.from(this.data.subarray(0, this.syncedLength));
    for (const [page, old] of this.onDisk) if (page * PAGE < content.length) old.copy(content, page * PAGE);
    return content;
  }

  /** As on Linux, the pages stay in the cache as if they had been written, and no later sync writes them. */
  failSync() {
    this.dirty.clear();
  }

  /** What was not synced is dropped, kept, or torn: any of its sectors, and any length. */
  cutPower(random) {
    if (this.onDisk.size === 0 && this.length === this.syncedLength) return;
    const keptInFour = random.pick([0, 0, 2, 3, 4]);
    for (const [page, old] of this.onDisk) {
      for (let offset = 0; offset < PAGE && page * PAGE + offset < this.length; offset += SECTOR) {
        const isKept = this.dirty.has(page) && random.below(4) < keptInFour;
        if (isKept) continue;
        old.copy(this.data, page * PAGE + offset, offset, offset + SECTOR);
        this.holes.delete(page);
      }
    }
    const grown = this.length - this.syncedLength;
    this.length = this.syncedLength += random.pick([0, grown, random.below(grown + 1)]);
    [this.onDisk, this.dirty] = [new Map(), new Set()];
  }
}

class Directory {
  entries = new Map();
  synced = new Map();
  unsynced = [];

  /** One step, which gives each name a file or, with none, removes it. */
  change(...changes) {
    this.unsynced.push(changes);
    this.apply(changes);
  }

  apply(changes, entries = this.entries) {
    for (const [name, node] of changes) {
      if (node) entries.set(name, node);
      else entries.delete(name);
    }
  }

  sync() {
    for (const changes of this.unsynced.splice(0)) this.apply(changes, this.synced);
  }

  /** Of the steps since the last sync, the first few may have reached the disk. */
  cutPower(random) {
    this.unsynced.length &&= random.below(2) * random.below(this.unsynced.length + 1);
    this.sync();
    this.entries = new Map(this.synced);
    for (const child of this.entries.values()) child.cutPower(random);
  }
}

export class Disk {
  capacityBytes = ROOMY;
  /** What files that are not simulated take. */
  foreignBytes = 0;
  boot = 0;
  /** Calls whose names match this fail with an I/O error, one time in `failsOneIn`. */
  failing;
  failsOneIn = 1;
  /** No file can grow, whatever the disk says of its free space. */
  isFull = false;
  syncMs = 3;
  /** Every call takes this much longer. It may be a function of the call's name and path. */
  slowMs = 0;
  root = new Directory();
  /** The directories that are not mounted now, by path. */
  unmounted = new Map();
  /** What each call that hangs does when it is let go. */
  held = [];
  #hang;

  /** True, or a pattern for "name path": those calls neither happen nor end until this is changed. */
  get hang() {
    return this.#hang;
  }

  set hang(calls) {
    this.#hang = calls;
    for (const resume of this.held.splice(0)) resume();
  }

  /** Leaves an empty directory of the system's filesystem at a path just below the root. */
  unmount(path = '/disk') {
    if (this.unmounted.has(path)) return;
    this.unmounted.set(path, this.find(path));
    this.root.change([path.slice(1), Object.assign(new Directory(), { filesystem: 'system' })]);
    this.root.sync();
  }

  /** Puts an empty filesystem of another id there. */
  replace(path = '/disk') {
    this.unmounted.delete(path);
    const filesystem = `${this.find(path).filesystem ?? path} replaced`;
    this.root.change([path.slice(1), Object.assign(new Directory(), { filesystem })]);
    this.root.sync();
  }

  mount(path = '/disk') {
    if (!this.unmounted.has(path)) return;
    this.root.change([path.slice(1), this.unmounted.get(path)]);
    this.root.sync();
    this.unmounted.delete(path);
  }

  find(path) {
    let node = this.root;
    for (const name of namesIn(path)) node = node?.entries?.get(name);
    return node;
  }

  *walk(node = this.root, path = '') {
    for (const [name, child] of node.entries) {
      if (child.entries) yield* this.walk(child, `${path}/${name}`);
      else yield [`${path}/${name}`, child];
    }
  }

  get usedBytes() {
    let bytes = 0;
    for (const [, file] of this.walk()) bytes += file.usedBytes;
    return bytes;
  }

  cutPower(random) {
    this.boot++;
    for (const directory of [this.root, ...this.unmounted.values()]) directory.cutPower(random);
  }

  mend() {
    Object.assign(this, { foreignBytes: 0, failing: undefined, failsOneIn: 1, isFull: false, syncMs: 3 });
    Object.assign(this, { slowMs: 0, hang: undefined });
    for (const path of [...this.unmounted.keys()]) this.mount(path);
  }
}

function found(node, path) {
  if (!node) throw new Fault('NotFound', `there is no ${path}`);
  return node;
}

/** A call that takes time, that the disk may fail, and that a dead process never sees the end of. */
function callOf(process, name, method, filePath, onFailure) {
  const { simulation, host } = process;
  const isSync = name === 'sync' || name === 'syncDirectory';
  const isChange = name === 'write' || name === 'rename';
  return async (...args) => {
    if (isSync || isChange) await process.pause(isSync ? simulation.disk(host).syncMs : 0.2);
    const [disk, path] = [simulation.disk(host), filePath ?? args[0]];
    const slowMs = typeof disk.slowMs === 'function' ? disk.slowMs(name, path) : disk.slowMs;
    if (slowMs > 0) await new Promise((resolve) => process.after(slowMs, resolve));
    while (disk.hang === true || disk.hang?.test?.(`${name} ${path}`))
      await new Promise((resolve) => disk.held.push(() => process.after(simulation.delay(5), resolve)));
    if (!process.alive) return never();
    const { failing, failsOneIn } = simulation.disk(host);
    if (!failing?.test(name) || simulation.random.below(failsOneIn) > 0) return method(...args);
    onFailure?.();
    throw new Fault('Failed', `EIO: i/o error, ${name}`);
  };
}

export function handleOf(process, file, path) {
  let mine = false;
  const write = (buffers, position) => {
    const bytes = buffers.length === 1 && Buffer.isBuffer(buffers[0]) ? buffers[0] : Buffer.concat(buffers);
    const room = process.simulation.disk(process.host).isFull ? Math.max(0, file.length - position) : Infinity;
    if (room > 0) file.write(bytes.subarray(0, room), position);
    if (room < bytes.length) throw new Fault('NoSpace', 'ENOSPC: no space left on device, write');
  };
  const read = (into, position) => (position < file.length ? file.data.copy(into, 0, position, file.length) : 0);
  const writeLater = callOf(process, 'write', write, path);
  return {
    read: callOf(process, 'read', read, path),
    write: (buffers, position) => holding(buffers, () => writeLater(buffers, position)),
    // No time can pass in it, so it is refused wherever the disk would be slow or might fail.
    writeCached(buffers, position) {
      const { slowMs, hang, failing, isFull } = process.simulation.disk(process.host);
      if (!process.alive || slowMs || hang || failing) return false;
      if (!isFull) write(buffers, position);
      return !isFull;
    },
    sync: callOf(process, 'sync', file.sync.bind(file), path, () => file.failSync()),
    size: callOf(process, 'size', () => file.length, path),
    truncate: callOf(process, 'truncate', (length) => file.resize(length), path),
    punchHole: callOf(process, 'punchHole', (position, length) => file.punchHole(position, length), path),
    close: callOf(
      process,
      'close',
      () => {
        if (mine) file.locked = mine = !process.locks.delete(file);
      },
      path,
    ),
    tryLock: () => !file.locked && (process.locks.add(file), (mine = file.locked = true)),
  };
}

export function filesOf(process) {
  const disk = () => process.simulation.disk(process.host);
  const nameOf = (path) => path.slice(path.lastIndexOf('/') + 1);
  const parentOf = (path) => found(disk().find(dirname(path)), path);
  const remove = (path) => void (disk().find(path) && parentOf(path).change([nameOf(path)]));
  const methods = {
    open(path, mode) {
      if (mode === 'create' && !disk().find(path)) parentOf(path).change([nameOf(path), new File()]);
      const file = found(disk().find(path), path);
      if (mode === 'create') file.resize(0);
      return handleOf(process, file, path);
    },
    read(path) {
      const { data, length } = found(disk().find(path), path);
      return Buffer.from(data.subarray(0, length));
    },
    rename(from, to) {
      const [source, target] = [parentOf(from), parentOf(to)];
      const [leaving, arriving] = [[nameOf(from)], [nameOf(to), found(disk().find(from), from)]];
      if (source === target) return source.change(leaving, arriving);
      source.change(leaving);
      target.change(arriving);
    },
    remove,
    removeIfEmpty: (path) => void (disk().find(path)?.entries.size === 0 && remove(path)),
    makeDirectory: (path) => void (disk().find(path) ?? parentOf(path).change([nameOf(path), new Directory()])),
    syncDirectory: (path) => found(disk().find(path), path).sync(),
    list: (path) => [...(disk().find(path)?.entries.keys() ?? [])],
    filesystem(path) {
      const { filesystem = path } = found(disk().find(path), path);
      return { id: filesystem, device: filesystem };
    },
    space() {
      const { capacityBytes, foreignBytes } = disk();
      const room = capacityBytes - foreignBytes;
      return { capacityBytes, freeBytes: Math.max(0, room - (room < ROOMY ? disk().usedBytes : 0)) };
    },
  };
  return Object.fromEntries(Object.entries(methods).map(([name, method]) => [name, callOf(process, name, method)]));
}
