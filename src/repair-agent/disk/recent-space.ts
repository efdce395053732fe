// Spares a roomy disk the trip to a thread that asking for its free space would cost each block.
import type { Clock } from '../../system/clock.js';
import type { Space } from '../../system/files.js';

const TRUSTED_MS = 1000;
/** More than anything else is likely to write to the disk in that time. */
const MARGIN_BYTES = 8 * 2 ** 30;

export class RecentSpace {
  private last?: { readonly space: Space; readonly atMs: number };

  constructor(
    private readonly clock: Clock,
    private readonly measure: () => Promise<Space>,
  ) {}

  /** The last measurement while it is recent, if `roomIn` finds so much room in it that its age cannot matter. */
  ifRoomy(roomIn: (space: Space) => number): Space | undefined {
    const { last } = this;
    const isRecent = last && this.clock.now() - last.atMs < TRUSTED_MS;
    return isRecent && roomIn(last.space) > MARGIN_BYTES ? last.space : undefined;
  }

  async now(): Promise<Space> {
    const atMs = this.clock.now();
    const space = await this.measure();
    this.last = { space, atMs };
    return space;
  }
}
