// A clock, a network, disks and randomness for whole clusters in one thread. A seed replays a run.
import { dirname } from 'node:path';
import { Program } from '../../src/codec/program.js';
import { Fault } from '../../src/system/fault.js';
import { seeded } from './seeded.js';

// Simulated time would run on while a real thread computed, and a seed would no longer replay a run.
Program.prototype.runAsync = async function (...args) {
  this.run(...args);
};

const NEVER = new Promise(() => undefined);

export class Simulation {
  nowMs = 0;
  /** Ordered with the earliest last. */
  timers = [];
  listeners = new Map();
  disks = new Map();
  logs = [];
  /** Given the sender, the address and the header of each frame. It may return 'drop', which also breaks the link. */
  onFrame = () => undefined;

  constructor(seed) {
    this.random = seeded(seed);
    this.jitter = Array.from({ length: 997 }, () => this.random.below(1000) / 1000);
    this.draws = 0;
  }

  delay = (mostMs) => this.jitter[this.draws++ % this.jitter.length] * mostMs;

  after(ms, call) {
    const timer = { atMs: this.nowMs + Math.max(0, ms), call };
    let [low, high] = [0, this.timers.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.timers[middle].atMs > timer.atMs) low = middle + 1;
      else high = middle;
    }
    this.timers.splice(low, 0, timer);
    return () => (timer.call = undefined);
  }

  sleep = (ms) => new Promise((resolve) => this.after(ms, resolve));

  /** Advances time until the work is done. */
  async run(work, limitMs = 3_600_000) {
    let done = false;
    const result = work().finally(() => (done = true));
    result.catch(() => undefined);
    for (const endMs = this.nowMs + limitMs; ;) {
      await new Promise(setImmediate);
      if (done) return result;
      if (this.nowMs > endMs) throw new Error(`stuck after ${limitMs} ms:\n${this.logs.slice(-12).join('\n')}`);
      // Timers within a millisecond of each other fire in one turn, which makes a run several times quicker.
      const untilMs = (this.timers.at(-1)?.atMs ?? 0) + 1;
      while (this.timers.at(-1)?.atMs <= untilMs) {
        const { atMs, call } = this.timers.pop();
        this.nowMs = atMs;
        call?.();
      }
    }
  }

  disk(host) {
    if (!this.disks.has(host)) this.disks.set(host, new Disk());
    return this.disks.get(host);
  }
}

/** Files as the kernel shows them, and as they would be after a power cut. */
class Disk {
  capacityBytes = 2 ** 40;
  boot = 0;
  /** Calls whose names match this fail with an I/O error. */
  failing;
  /** By path: a directory's entries, by name. A file is { data, length, synced }. */
  root = { entries: new Map(), synced: new Map() };

  find(path) {
    return path
      .split('/')
      .filter(Boolean)
      .reduce((node, name) => node?.entries?.get(name), this.root);
  }

  *walk(node = this.root, path = '') {
    for (const [name, child] of node.entries) {
      if (child.entries) yield* this.walk(child, `${path}/${name}`);
      else yield [`${path}/${name}`, child];
    }
  }

  get usedBytes() {
    let bytes = 0;
    for (const [, file] of this.walk()) bytes += file.length;
    return bytes;
  }

  /** What was not synced is lost, or perhaps only torn: an append anywhere, and the first overwrite at a sector. */
  cutPower(random, node = this.root) {
    if (node === this.root) this.boot++;
    if (node.entries) {
      node.entries = new Map(node.synced);
      for (const child of node.entries.values()) this.cutPower(random, child);
    } else if (node.undo) {
      const [start, { length }] = node.undo[0] ?? [0, []];
      const tear = Math.max(start, 512 * Math.floor((start + random.below(length + 1)) / 512));
      const kept = Buffer.from(node.data.subarray(start, tear));
      for (const [position, bytes] of node.undo.reverse()) bytes.copy(node.data, position);
      kept.copy(node.data, start);
      node.length = node.syncedLength + random.below(Math.max(0, node.length - node.syncedLength) + 1);
      [node.undo, node.syncedLength] = [undefined, node.length];
    }
  }
}

/** A process. Killed, it does nothing more; frozen, it does it all on thawing. */
export class Process {
  alive = true;
  held;
  ends = new Set();
  locks = new Set();

  constructor(simulation, host, store) {
    Object.assign(this, { simulation, host });
    const line = (fields, message) =>
      simulation.logs.push(
        `${simulation.nowMs.toFixed(0)} ${host} ${message} ${fields.err?.stack ?? JSON.stringify(fields)}`,
      );
    const bug = (fields, message) => void Promise.reject(fields.err ?? new Error(message));
    const clock = {
      now: () => simulation.nowMs,
      date: () => new Date(1.8e12 + simulation.nowMs),
      after: (ms, call) => this.after(ms, call),
    };
    this.system = {
      clock,
      files: filesOf(this),
      log: { info: line, warn: line, error: bug },
      randomBytes: simulation.random.bytes,
    };
    this.network = networkOf(this);
    this.store = store && storeOf(this, store);
  }

  act(call) {
    if (this.held) this.held.push(call);
    else if (this.alive) call();
  }

  after(ms, call) {
    let cancelled = false;
    const cancel = this.simulation.after(ms, () => this.act(() => cancelled || call()));
    return () => void ((cancelled = true), cancel());
  }

  pause = (mostMs) => new Promise((resolve) => this.after(this.simulation.delay(mostMs), resolve));

  freeze() {
    this.held ??= [];
  }

  thaw() {
    const { held = [] } = this;
    this.held = undefined;
    for (const call of held) this.act(call);
  }

  kill() {
    [this.alive, this.held] = [false, undefined];
    for (const end of this.ends) end();
    for (const file of this.locks) file.locked = false;
  }
}

function filesOf(process) {
  const disk = () => process.simulation.disk(process.host);
  const found = (node, path) => node ?? assertNever(new Fault('NotFound', `there is no ${path}`));
  const parentOf = (path) => [
    found(disk().find(dirname(path)), path),
    path.slice(dirname(path).length).replace('/', ''),
  ];
  const slow = (methods) =>
    Object.fromEntries(
      Object.entries(methods).map(([name, method]) => [
        name,
        async (...args) => {
          if (/sync|write|rename/.test(name)) await process.pause(/sync/.test(name) ? 3 : 0.2);
          if (process.alive && disk().failing?.test(name)) throw new Fault('Failed', `EIO: i/o error, ${name}`);
          return process.alive ? method(...args) : NEVER;
        },
      ]),
    );
  const resize = (file, length) => {
    if (length > file.data.length) file.data = Buffer.concat([file.data], Math.max(length, 2 * file.data.length));
    file.undo ??= [];
    file.data.fill(0, Math.min(file.length, length), length);
    file.length = length;
  };
  const handleOf = (file) => {
    let mine = false;
    const methods = slow({
      read: (into, position) => (position < file.length ? file.data.copy(into, 0, position, file.length) : 0),
      write(buffers, position) {
        const bytes = Buffer.concat(buffers);
        resize(file, Math.max(file.length, position + bytes.length));
        if (position < file.syncedLength)
          file.undo.push([position, Buffer.from(file.data.subarray(position, position + bytes.length))]);
        bytes.copy(file.data, position);
      },
      sync: () => void ([file.undo, file.syncedLength] = [undefined, file.length]),
      size: () => file.length,
      truncate: (length) => void (resize(file, length), (file.syncedLength = Math.min(file.syncedLength, length))),
      close() {
        if (mine) file.locked = mine = !process.locks.delete(file);
      },
    });
    return { ...methods, tryLock: () => !file.locked && (process.locks.add(file), (mine = file.locked = true)) };
  };
  return slow({
    open(path, mode) {
      const [parent, name] = parentOf(path);
      if (mode === 'create' && !parent.entries.has(name))
        parent.entries.set(name, { data: Buffer.alloc(0), length: 0, syncedLength: 0 });
      const file = found(parent.entries.get(name), path);
      if (mode === 'create') file.length = file.syncedLength = 0;
      return handleOf(file);
    },
    read(path) {
      const { data, length } = found(disk().find(path), path);
      return Buffer.from(data.subarray(0, length));
    },
    rename(from, to) {
      const [[source, old], [target, name]] = [parentOf(from), parentOf(to)];
      target.entries.set(name, found(source.entries.get(old), from));
      source.entries.delete(old);
    },
    remove: (path) => void disk().find(dirname(path))?.entries.delete(parentOf(path)[1]),
    removeIfEmpty: (path) =>
      void (disk().find(path)?.entries.size === 0 && parentOf(path)[0].entries.delete(parentOf(path)[1])),
    makeDirectory(path) {
      const [parent, name] = parentOf(path);
      if (!parent.entries.has(name)) parent.entries.set(name, { entries: new Map(), synced: new Map() });
    },
    syncDirectory(path) {
      const directory = found(disk().find(path), path);
      directory.synced = new Map(directory.entries);
    },
    list: (path) => [...(disk().find(path)?.entries.keys() ?? [])],
    space() {
      const { capacityBytes } = disk();
      return { capacityBytes, freeBytes: capacityBytes - (capacityBytes < 2 ** 40 ? disk().usedBytes : 0) };
    },
  });
}

function assertNever(error) {
  throw error;
}

function networkOf(process) {
  const { simulation } = process;
  const endOf = (owner, address) => {
    const end = { owner, open: true, bytes: 0, arrivalMs: 0 };
    // Frames keep their order, and one that is on its way arrives even if its sender dies.
    const toOther = (deliver) => {
      end.arrivalMs = Math.max(end.arrivalMs, simulation.nowMs + simulation.delay(1));
      simulation.after(end.arrivalMs - simulation.nowMs, () =>
        end.other.owner.act(() => end.other.open && deliver(end.other)),
      );
    };
    end.shut = (reason) => {
      if (!end.open) return;
      end.open = false;
      owner.ends.delete(end.close);
      owner.after(0, () => end.events.closed(reason));
    };
    end.close = () => {
      if (end.open && end.other) toOther((other) => other.shut('the connection closed'));
      end.shut('the connection closed');
    };
    end.link = {
      close: end.close,
      hold: () => undefined,
      traffic: () => end.bytes,
      async send(header, body = []) {
        if (!end.open || !end.other || !owner.alive) return;
        if (simulation.onFrame(owner, address, header) === 'drop') return end.close();
        const frame = { header: JSON.parse(JSON.stringify(header)), body: Buffer.concat(body) };
        for (const side of [end, end.other]) side.bytes += frame.body.length;
        toOther((other) => (other.events.heard(), other.events.frame(frame)));
      },
    };
    owner.ends.add(end.close);
    return end;
  };
  return {
    connect(address, events) {
      const near = Object.assign(endOf(process, address), { events });
      const server = simulation.listeners.get(address);
      if (server?.process.alive) {
        const far = (near.other = Object.assign(endOf(server.process, process.host), { other: near }));
        far.events = server.accept(far.link);
      } else {
        near.shut('connection refused');
      }
      return near.link;
    },
    async listen(host, port, accept) {
      simulation.listeners.set(`${host}:${port}`, { process, accept });
      return { port, close: async () => simulation.listeners.delete(`${host}:${port}`) };
    },
  };
}

/** While `store.down` is set, calls fail and watches stand still. `store.onCall` may return 'lose' to lose a reply. */
function storeOf(process, store) {
  const away = () => new Fault('Unreachable', 'the API server is down');
  const remote =
    (verb) =>
    async (...args) => {
      await process.pause(2);
      if (store.down) throw away();
      const fate = store.onCall?.(process, verb, ...args);
      if (fate === 'refuse') throw away();
      const result = process.alive ? store[verb](...args) : NEVER;
      await result.catch(() => undefined);
      await process.pause(2);
      if (fate === 'lose') throw away();
      return result;
    };
  return {
    ...Object.fromEntries(
      ['get', 'list', 'create', 'replace', 'replaceStatus', 'remove'].map((verb) => [verb, remote(verb)]),
    ),
    watch(kind, onChange, name) {
      let filled;
      let stopped = false;
      const watch = { items: new Map(), ready: new Promise((resolve) => (filled = resolve)) };
      const deliver = () => {
        if (stopped) return;
        if (store.down) return void process.after(500, deliver);
        watch.items = new Map(inner.items);
        onChange();
        filled();
      };
      const inner = store.watch(kind, () => process.after(process.simulation.delay(20), deliver), name);
      process.ends.add(inner.stop);
      return Object.assign(watch, { stop: () => ((stopped = true), inner.stop()) });
    },
  };
}
