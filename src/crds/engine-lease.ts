// The Lease of a node's engine. It lists the tokens of the tenures that the engine is serving, so one renewal stands for
// all of them, and a tenure that has failed lapses like one whose node has.
import { asId, type OwnerToken } from '../system/ids.js';
import type { LeaseResource } from './core.js';
import { GROUP } from './kind.js';
import { nodeLeaseName } from './node.js';

const [TENURES, FORMAT] = [`${GROUP}/tenures`, `${GROUP}/format`];

/**
 * The term of a volume's own Lease while its engine's stands for it. The first release knows only the volume's Lease, and
 * would take the volume if that ran out. This is 23 days, about as long as its timers can count.
 */
export const DEFERRED_TERM_MS = 2_000_000_000;

export const engineLeaseName = (node: string): string => nodeLeaseName('engine', node);

export const isEngineLease = (name: string): boolean => name.startsWith('engine.');

export const isDeferred = ({ spec }: LeaseResource): boolean => spec.leaseDurationSeconds === DEFERRED_TERM_MS / 1000;

export const engineAnnotations = (tokens: Iterable<OwnerToken>, format: number): Record<string, string> => ({
  [TENURES]: [...tokens].join(),
  [FORMAT]: String(format),
});

export const tenuresIn = (lease: LeaseResource | undefined): OwnerToken[] =>
  (lease?.metadata.annotations?.[TENURES]?.split(',') ?? []).filter(Boolean).map(asId<'token'>);

/** The newest storage format that the engine reads. */
export const formatIn = (lease: LeaseResource): number => Number(lease.metadata.annotations?.[FORMAT]) || 1;
