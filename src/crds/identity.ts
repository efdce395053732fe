// Backup tools keep a resource's metadata and drop its status, so the id in its status is also kept in an annotation.
import { annotated, FINALIZER, GROUP, type Resource } from './kind.js';

export const IDENTITY = `${GROUP}/id`;

type Identifiable = Resource & { status?: { id?: string } };

export const identityOf = ({ metadata }: Resource): string | undefined => metadata.annotations?.[IDENTITY];

/** The id that a resource had before it was restored or copied. Undefined for one that was made here. */
export function formerIdOf(resource: Identifiable): string | undefined {
  const id = identityOf(resource);
  return id === resource.status?.id ? undefined : id;
}

export function withFinalizer<T extends Resource>(resource: T): T {
  const { finalizers = [] } = resource.metadata;
  if (finalizers.includes(FINALIZER)) return resource;
  return { ...resource, metadata: { ...resource.metadata, finalizers: [...finalizers, FINALIZER] } };
}

export const identified = <T extends Resource>(resource: T, id: string): T =>
  annotated(withFinalizer(resource), IDENTITY, id);

export const isIdentified = (resource: Resource, id: string): boolean =>
  identityOf(resource) === id && !!resource.metadata.finalizers?.includes(FINALIZER);
