// A clock, a network, disks and randomness for whole clusters in one thread. A seed replays a run.
import { createHmac } from 'node:crypto';
import { Program } from '../../src/codec/program.js';
import { UnexpectedFaults } from '../../src/system/unexpected-faults.js';
import { framesAddon } from '../../src/volume/frames/addon.js';
import { Keyring } from '../../src/volume/frames/keys.js';
import { seeded } from './seeded.js';
import { Disk, filesOf } from './simulated-disk.js';
import { networkOf, Routes } from './simulated-network.js';
import { storeOf } from './simulated-store.js';

// Simulated time would run on while a real thread computed, and a seed would no longer replay a run.
Program.prototype.runAsync = async function (...args) {
  this.run(...args);
};
for (const name of ['pack', 'unpack']) {
  const run = framesAddon[name];
  framesAddon[name] = (...args) => (args[5] ? Promise.resolve(run(...args.with(5, false))) : run(...args));
}
// A passphrase would be stretched on a thread too, and for longer than a whole history takes.
Keyring.prototype.stretch = async (passphrase, salt) => createHmac('sha256', salt).update(passphrase).digest();

export class Simulation {
  nowMs = 0;
  /** Ordered with the earliest last. */
  timers = [];
  routes = new Routes();
  disks = new Map();
  logs = [];
  /** Given the sender, the address, the header and the body of each frame. 'drop' also breaks the link. */
  onFrame = () => undefined;

  constructor(seed) {
    this.random = seeded(seed);
    this.jitter = Array.from({ length: 997 }, () => this.random.below(1000) / 1000);
    this.draws = 0;
  }

  delay = (mostMs) => this.jitter[this.draws++ % this.jitter.length] * mostMs;

  after = (ms, call) => this.at(this.nowMs + Math.max(0, ms), call);

  at(atMs, call) {
    const timer = { atMs, call };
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

  note = (line) => void this.logs.push(`${this.nowMs.toFixed(0)} ${line}`);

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

/** Lines go to the simulation's history. An error is a bug, and fails the run. */
function loggerOf(process, bound = {}) {
  const line = (fields, message) =>
    process.simulation.note(
      `${process.host} ${message} ${fields.err?.stack ?? JSON.stringify({ ...bound, ...fields })}`,
    );
  return {
    debug: () => undefined,
    info: line,
    warn: line,
    error: (fields, message) => void Promise.reject(fields.err ?? new Error(message)),
    child: (fields) => loggerOf(process, { ...bound, ...fields }),
  };
}

/** A process. Killed, it does nothing more; frozen, it does it all on thawing. */
export class Process {
  alive = true;
  /** What its certificate says. */
  role = 'admin';
  /** How far ahead its wall clock is. */
  clockOffsetMs = 0;
  held;
  ends = new Set();
  locks = new Set();
  death = new Promise((resolve) => this.ends.add(resolve));

  constructor(simulation, host, store) {
    Object.assign(this, { simulation, host });
    const clock = {
      now: () => simulation.nowMs,
      date: () => new Date(1.8e12 + simulation.nowMs + this.clockOffsetMs),
      after: (ms, call) => this.after(ms, call),
    };
    this.system = {
      clock,
      files: filesOf(this),
      log: loggerOf(this),
      unexpectedFaults: new UnexpectedFaults(),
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
    this.locks.clear();
  }
}
