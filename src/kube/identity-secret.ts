// The Secrets that hold the certificates by which an installation's processes authenticate each other.
import { Secret } from '../crds/core.js';
import type { Store } from '../crds/store.js';
import type { Role } from '../wire/roles.js';
import type { Identity } from '../wire/tls.js';

/** The command line's and the controller's. Every process of the first release reads this one. */
export const IDENTITY_SECRET = 'unilrc-tls';

export const secretOf = (role: Role): string => (role === 'admin' ? IDENTITY_SECRET : `unilrc-${role}-tls`);

type SecretData = Record<string, string>;

export function secretData({ ca, cert, key }: Identity): SecretData {
  return { 'ca.crt': btoa(ca), 'tls.crt': btoa(cert), 'tls.key': btoa(key) };
}

export function identityIn(data: SecretData = {}): Identity | undefined {
  const { 'ca.crt': ca, 'tls.crt': cert, 'tls.key': key } = data;
  return ca && cert && key ? { ca: atob(ca), cert: atob(cert), key: atob(key) } : undefined;
}

/** Waits for the Secret, then follows its renewals. If the Secret is deleted, the last identity stays in use. */
export function followIdentity(
  store: Store,
  onNew?: (identity: Identity) => void,
  role: Role = 'admin',
): { current: Promise<() => Identity>; stop(): Promise<void> } {
  let latest: Identity;
  let found: (current: () => Identity) => void;
  const current = new Promise<() => Identity>((resolve) => (found = resolve));
  const changed = () => {
    const identity = identityIn(watch.items.get(secretOf(role))?.data);
    if (!identity) return;
    latest = identity;
    onNew?.(identity);
    found(() => latest);
  };
  const watch = store.watch(Secret, changed, secretOf(role));
  return { current, stop: () => watch.stop() };
}
