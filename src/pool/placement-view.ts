// A process's current placement of one pool. It only moves forward, and only to placements that pass the verifier.
import type { PlacementSpec } from '../crds/placement.js';
import { sameContent } from '../crds/store.js';
import type { Placement } from '../scheduler/placement.js';
import { verified } from '../scheduler/verify.js';
import { Fault } from '../system/fault.js';

/** The newest placement of a pool that this process has seen, and where its nodes listen. */
export class PlacementView {
  private current: Placement;

  constructor(
    spec: PlacementSpec,
    readonly addressOf: (node: string) => string | undefined,
    private readonly onAdopt?: () => void,
  ) {
    this.current = verified(spec);
  }

  get placement(): Placement {
    return this.current;
  }

  /** Ignores an older placement, and throws on one that is unsafe. */
  adopt(spec: PlacementSpec): void {
    const { epoch, format, poolId, code } = this.current;
    // A placement that has passed through a process of the first release has lost its format.
    if (spec.epoch < epoch || (spec.epoch === epoch && (spec.format ?? 1) <= format)) return;
    if (spec.poolId !== poolId || !sameContent(spec.code, this.current.spec.code)) {
      throw new Fault('Invalid', `placement ${spec.epoch} has another pool's id or code`);
    }
    this.current = verified(spec, code);
    this.onAdopt?.();
  }
}
