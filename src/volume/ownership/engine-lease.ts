// Renews the Lease that stands for all of a node's tenures. crds/engine-lease.ts says what is in it.
import { Lease, type LeaseResource } from '../../crds/core.js';
import { engineAnnotations, engineLeaseName } from '../../crds/engine-lease.js';
import { renewed } from '../../crds/lease.js';
import { NEWEST_FORMAT } from '../../crds/placement.js';
import { update } from '../../crds/store.js';
import type { ControlPlane } from '../../pool/client.js';
import { ignoring } from '../../system/fault.js';
import type { OwnerToken } from '../../system/ids.js';
import { Loop } from '../../system/loop.js';

/** Volumes that are opened together are announced in one write. */
const GATHER_MS = 250;

export type TenureLease = Pick<EngineLease, 'hold'>;

/** It is renewed with no tenures too, since it tells the controller which formats this node's engine reads. */
export class EngineLease {
  private readonly held = new Set<{ token: OwnerToken }>();
  private readonly loop: Loop;
  private last?: LeaseResource;
  private cancelWake?: () => void;

  constructor(
    private readonly cluster: ControlPlane,
    private readonly node: string,
    private readonly termMs: number,
  ) {
    this.loop = new Loop(cluster.system, "renewing the engine's Lease", termMs / 3, () => this.renew());
  }

  /** Lists the tenure until the signal fires. */
  hold(token: OwnerToken, until: AbortSignal): void {
    const entry = { token };
    this.held.add(entry);
    until.addEventListener('abort', () => this.held.delete(entry));
    this.cancelWake ??= this.cluster.system.clock.after(GATHER_MS, () => {
      this.cancelWake = undefined;
      this.loop.wake();
    });
  }

  stop(): Promise<void> {
    this.cancelWake?.();
    return this.loop.stop();
  }

  private async renew(): Promise<void> {
    const { system, store } = this.cluster;
    const name = engineLeaseName(this.node);
    const tokens = new Set([...this.held].map(({ token }) => token));
    const renewal = (current?: LeaseResource) => ({
      metadata: { ...(current?.metadata ?? { name }), annotations: engineAnnotations(tokens, NEWEST_FORMAT) },
      spec: renewed(system.clock, this.node, this.termMs),
    });
    this.last &&= await store.replace(Lease, renewal(this.last)).catch(ignoring('Conflict', 'NotFound'));
    this.last ??= await update(store, Lease, name, renewal);
  }
}
