// What a seed makes of a pool: its code, its nodes, and how much it promises to survive.
import { dimensionsOf } from '../../src/codec/shape.js';
import { sum } from '../../src/system/collections.js';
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

export function pickShape(random) {
  const [code, sizes] = random.pick(POOLS);
  const { slotsPerZone, k, name } = dimensionsOf({ scale: 1, zonesPerGroup: 1, ...code });
  const maxBlocksPerNode = Math.ceil(slotsPerZone / Math.min(...sizes));
  const blockSize = random.pick([4096, 8192, 8192, 32_768]);
  const repair = { after: random.pick(['5s', '1h']) };
  const hasFiveMembers = sum(sizes.slice(-code.zones).map((size) => Math.min(2, size))) >= 5;
  return {
    name,
    sizes,
    spec: specFor(code, { blockSize, maxBlocksPerNode, repair }),
    stripeBytes: k * blockSize,
    volumeBytes: 4096 * random.pick([24, 48, 96]),
    nodesSurvived: Math.min(Math.floor(slotsPerZone / maxBlocksPerNode), hasFiveMembers ? 2 : 1),
  };
}
