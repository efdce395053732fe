// What a seed makes of a pool: its code, its nodes, and how much it promises to survive.
import { dimensionsOf } from '../../src/codec/shape.js';
import { COMPRESSIONS } from '../../src/crds/volume.js';
import { LIMITS } from '../../src/repair-agent/containers/limits.js';
import { sum } from '../../src/system/collections.js';
import { LIMITS as METADATA } from '../../src/volume/metadata/limits.js';
import { GARBAGE_LIMITS } from '../../src/volume/space/compaction-policy.js';
import { TUNING } from '../../src/volume/tuning.js';
import { specFor } from '../support/pools.js';

/** How often each is picked, its code, and the nodes in each zone. A zone beyond the code's is a spare. */
const POOLS = [
  [5, { zones: 3 }, [1, 1, 1]],
  [8, { zones: 3 }, [2, 2, 2]],
  [2, { zones: 3 }, [2, 2, 1]],
  [2, { zones: 3 }, [3, 2, 2]],
  [1, { zones: 3 }, [5, 4, 4]],
  [2, { zones: 3 }, [1, 1, 1, 1]],
  [1, { zones: 3 }, [2, 2, 2, 2]],
  [1, { zones: 3, scale: 2 }, [3, 3, 3]],
  [1, { zones: 4 }, [2, 1, 1, 1]],
  [1, { zones: 4, zonesPerGroup: 2 }, [1, 1, 1, 1]],
  [1, { zones: 6 }, [1, 1, 1, 1, 1, 1]],
].flatMap(([weight, ...pool]) => Array(weight).fill(pool));

/** What an engine's thresholds are drawn from, so that a small volume reaches what a large one does. */
const THRESHOLDS = {
  sealAfterMs: [300, 3000],
  trickleBytes: [0, 16 << 10],
  trickleMs: [15_000, 60_000],
  maxTailBytes: [256 << 10, 1 << 20],
  maxRecentExtents: [16, 256],
  checkpointAfterMs: [3000, 10_000],
  metadata: [
    {
      partRecords: 8,
      entryRecords: 2,
      levelRatio: 2,
      mergeParts: 2,
      pendingCounts: 4,
      manifestChangeBytes: 64,
      pruneRatio: 0,
    },
    {
      partRecords: 32,
      entryRecords: 4,
      levelRatio: 3,
      mergeParts: 16,
      pendingCounts: 64,
      manifestChangeBytes: 512,
      pruneRatio: 0,
    },
    { ...METADATA, partRecords: 400, entryRecords: 32, manifestChangeBytes: 1024 },
  ],
  inlineMergeExtents: [1, 8, 40],
  smallMapExtents: [0, 4, 32],
  mergeStepExtents: [3, 16, 200],
  partExtents: [8, 24, 600],
  mapCacheBytes: [0, 1024],
  garbage: [
    { ...GARBAGE_LIMITS, busy: 1, small: 1, atRest: 0.5, leastUpkeepBytes: 0 },
    { ...GARBAGE_LIMITS, small: 0, leastStepBytes: 4096, leastUpkeepBytes: 0 },
  ],
  scatter: [
    { pages: 4, runs: 2 },
    { pages: 16, runs: 2 },
  ],
  restAfterMs: [2000, 5000],
};

const CONTAINER_LIMITS = [
  LIMITS,
  { ...LIMITS, containerBytes: 1 << 20, thinBytes: 128 << 10, commitChanges: 64 },
  { ...LIMITS, containerBytes: 128 << 10, thinBytes: 48 << 10, batchChanges: 4, commitChanges: 8 },
];

/** Each has its real value half of the time. A large volume would take too long in the smallest steps. */
function pickTuning(random, isLarge) {
  const draw = ([name, values]) => [
    name,
    random.below(2) === 0 ? TUNING[name] : isLarge ? values.at(-1) : random.pick(values),
  ];
  return Object.fromEntries(Object.entries(THRESHOLDS).map(draw));
}

export function pickShape(random) {
  const [code, sizes] = random.pick(POOLS);
  const { slotsPerZone, k, name } = dimensionsOf({ scale: 1, zonesPerGroup: 1, ...code });
  const maxBlocksPerNode = Math.ceil(slotsPerZone / Math.min(...sizes));
  // A large volume is first written in more pieces than one block of its map holds.
  const isLarge = random.below(25) === 0;
  const blockSize = isLarge ? 65_536 : random.pick([4096, 8192, 8192, 32_768]);
  const repair = { after: random.pick(['5s', '1h']) };
  const hasFiveMembers = sum(sizes.slice(-code.zones).map((size) => Math.min(2, size))) >= 5;
  const storage = random.pick(['format 1', 'format 2', 'format 2', 'an upgrade', 'an upgrade']);
  return {
    name,
    sizes,
    spec: specFor(code, { blockSize, maxBlocksPerNode, repair }),
    stripeBytes: k * blockSize,
    isLarge,
    volumeBytes: 4096 * (isLarge ? 1200 : random.pick([24, 48, 96, 192])),
    tuning: pickTuning(random, isLarge),
    storage,
    compression: random.pick([undefined, ...COMPRESSIONS]),
    encrypted: (storage === 'format 2' && random.below(2) === 0) || undefined,
    // The least leaves a volume next to nothing, as when hundreds are busy.
    memoryBytes: random.pick([undefined, 145 << 20, 512 << 20]),
    cache: random.pick([
      { cacheSize: 0 },
      { cacheSize: 0 },
      { cacheSize: 64 << 10 },
      { cacheDir: '/state', cacheSize: 2 << 20 },
    ]),
    containerLimits: random.pick(CONTAINER_LIMITS),
    nodesSurvived: Math.min(Math.floor(slotsPerZone / maxBlocksPerNode), hasFiveMembers ? 2 : 1),
  };
}
