// The API server, as a simulated process reaches it.
import { Fault } from '../../src/system/fault.js';
import { never } from './simulated-disk.js';

export const API_HOST = 'etcd';
const VERBS = ['get', 'list', 'create', 'replace', 'replaceStatus', 'remove'];

/**
 * While `store.down` is set, calls fail and watches stand still, as do the watches that `store.isStale` picks.
 * `store.onCall` may fail a call: 'refuse' does not make it, 'lose' loses its reply, and 'late' makes it afterwards.
 */
export function storeOf(process, store) {
  const { simulation, host } = process;
  const { routes } = simulation;
  const away = () => new Fault('Unreachable', 'the API server is down');
  const remote =
    (verb) =>
    async (...args) => {
      await process.pause(2);
      if (store.down || routes.isCut(host, API_HOST)) throw away();
      const fate = store.onCall?.(process, verb, ...args);
      if (fate === 'late') simulation.after(simulation.delay(5000), () => store[verb](...args).catch(() => undefined));
      if (fate === 'refuse' || fate === 'late') throw away();
      const result = process.alive ? store[verb](...args) : never();
      await result.catch(() => undefined);
      await process.pause(2);
      if (fate === 'lose' || routes.isCut(API_HOST, host)) throw away();
      return result;
    };
  return {
    ...Object.fromEntries(VERBS.map((verb) => [verb, remote(verb)])),
    watch(kind, onChange, name) {
      let [filled, stopped, isDue] = [undefined, false, false];
      const watch = { items: new Map(), ready: new Promise((resolve) => (filled = resolve)) };
      const deliver = () => {
        if (stopped) return;
        if (store.down || routes.isCut(API_HOST, host) || store.isStale?.(process, kind))
          return void process.after(500, deliver);
        [watch.items, isDue] = [new Map(inner.items), false];
        onChange();
        filled();
      };
      const changed = () => {
        if (!isDue) process.after(simulation.delay(20), deliver);
        isDue = true;
      };
      const inner = store.watch(kind, changed, name);
      process.ends.add(inner.stop);
      return Object.assign(watch, { stop: () => ((stopped = true), inner.stop()) });
    },
  };
}
