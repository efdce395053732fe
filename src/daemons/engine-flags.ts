// The flags of `unilrc engine`, which all its threads read.
import type { CacheSettings } from '../volume/cache/read-cache.js';
import type { RoleFlags } from './role.js';

export interface EngineFlags extends RoleFlags, CacheSettings {
  readonly node: string;
  readonly runDir: string;
  readonly stateDir: string;
  /** In bytes. */
  readonly memory: number;
  readonly threads?: number;
}
