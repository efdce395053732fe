// Finds the pods of one node that use our volumes. It lists, and so is only for a node that is in trouble.
import { hasEnded, PersistentVolume, Workload, type WorkloadResource } from '../../crds/core.js';
import { CSI_DRIVER } from '../../crds/kind.js';
import type { ControlPlane } from '../../pool/client.js';

/** The kinds of a pod's volume that no other node can write to. */
const LOCAL_SOURCES = ['emptyDir', 'hostPath', 'configMap', 'secret', 'projected', 'downwardAPI', 'image'];
/** The nodes of a zone die together, and share one list of PersistentVolumes for this long. */
const SHARED_MS = 3000;

export interface VolumeUser {
  readonly pod: WorkloadResource;
  /** The names of its ErasureVolumes. */
  readonly volumes: readonly string[];
  /** Whether it also has another driver's volume, by a claim or inline. */
  readonly hasOthers: boolean;
  /** The kind of what would make it again, if anything would. */
  readonly controller: string | undefined;
}

function claimsOf({ metadata: { namespace = '', name }, spec }: WorkloadResource): string[] {
  return (spec.volumes ?? []).flatMap((volume) => {
    const claim = volume.ephemeral ? `${name}-${volume.name}` : volume.persistentVolumeClaim?.claimName;
    return claim === undefined ? [] : `${namespace}/${claim}`;
  });
}

export class VolumeUsers {
  private listed?: { readonly atMs: number; readonly byClaim: Promise<Map<string, string>> };

  constructor(private readonly plane: ControlPlane) {}

  async on(node: string): Promise<VolumeUser[]> {
    const listed = await this.plane.store.list({ ...Workload, fields: `spec.nodeName=${node}` });
    const pods = listed.filter((pod) => pod.spec.nodeName === node && !hasEnded(pod) && claimsOf(pod).length > 0);
    const byClaim = pods.length > 0 ? await this.volumesByClaim() : undefined;
    return pods.flatMap((pod) => {
      const volumes = claimsOf(pod).flatMap((claim) => byClaim?.get(claim) ?? []);
      const owner = pod.metadata.ownerReferences?.find(({ controller, kind }) => controller && kind !== 'Node');
      const shared = pod.spec.volumes?.filter((volume) => !LOCAL_SOURCES.some((source) => source in volume)) ?? [];
      if (volumes.length === 0) return [];
      return { pod, volumes, hasOthers: volumes.length < shared.length, controller: owner?.kind };
    });
  }

  private volumesByClaim(): Promise<Map<string, string>> {
    const atMs = this.plane.system.clock.now();
    if (!this.listed || atMs - this.listed.atMs >= SHARED_MS) this.listed = { atMs, byClaim: listClaims(this.plane) };
    return this.listed.byClaim;
  }
}

async function listClaims({ store }: ControlPlane): Promise<Map<string, string>> {
  const byClaim = new Map<string, string>();
  for (const { spec, status } of await store.list(PersistentVolume)) {
    const { namespace = '', name = '' } = spec.claimRef ?? {};
    // A released one still names its claim, whose name another may have by now.
    if (spec.csi?.driver === CSI_DRIVER && status?.phase === 'Bound')
      byClaim.set(`${namespace}/${name}`, spec.csi.volumeHandle);
  }
  return byClaim;
}
