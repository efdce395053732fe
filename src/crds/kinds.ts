import type { Kind } from './kind.js';
import { ErasureNode } from './node.js';
import { ErasureObject } from './object.js';
import { ErasurePlacement } from './placement.js';
import { ErasurePool } from './pool.js';
import { ErasureSnapshot, ErasureVolume } from './volume.js';

/** Each of these has a CustomResourceDefinition. */
export const CUSTOM_KINDS: readonly Kind[] = [
  ErasurePool,
  ErasureNode,
  ErasurePlacement,
  ErasureObject,
  ErasureVolume,
  ErasureSnapshot,
];
