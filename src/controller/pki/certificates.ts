// The installation's certificate authority, and a certificate for each role.
// A certificate is renewed before it expires, and a wrong clock cannot make it invalid. The leading controller and
// a local pool's control process keep them; admission issues its own certificate from the authority.
import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { Secret } from '../../crds/core.js';
import type { Store } from '../../crds/store.js';
import { identityIn, secretData, secretOf } from '../../kube/identity-secret.js';
import type { ControlPlane } from '../../pool/client.js';
import type { Clock } from '../../system/clock.js';
import { Loop } from '../../system/loop.js';
import { ROLES, unitOf, type Role } from '../../wire/roles.js';
import { PEER_NAME, type Identity } from '../../wire/tls.js';

export const AUTHORITY_SECRET = 'unilrc-ca';

const AUTHORITY_NAME = 'CN=unilrc authority';
const DAY_MS = 86_400_000;
const CERTIFICATE_MS = 365 * DAY_MS;
/** No certificate starts later, so none depends on a clock to become valid. */
const BEGINNING = new Date(0);
/** How RFC 5280 writes that a certificate does not expire. */
export const NEVER = new Date('9999-12-31T23:59:59Z');
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** `clusterDate` is the time that most nodes agree on, once that is known. */
export function keepIdentity({ system, store }: ControlPlane, clusterDate?: () => Date | undefined): void {
  // Renewing early is harmless, so the later of the two clocks counts.
  const date = () => new Date(Math.max(system.clock.date().getTime(), clusterDate?.()?.getTime() ?? 0));
  const loop = new Loop(system, 'renewing the certificates', 60_000, async () => {
    for (const role of ROLES) await ensureIdentity({ date }, store, role);
  });
  for (const name of [AUTHORITY_SECRET, ...ROLES.map(secretOf)]) store.watch(Secret, () => loop.wake(), name);
}

/**
 * Makes what is missing, and renews a certificate that has under a third of a year left, has a start date, or has
 * another authority or role. A renewal never brings the expiry forward, so a clock that is behind cannot end a good one.
 */
export async function ensureIdentity(
  clock: Pick<Clock, 'date'>,
  store: Store,
  role: Role = 'admin',
): Promise<Identity> {
  const current = await store.get(Secret, secretOf(role));
  const stored = await store.get(Secret, AUTHORITY_SECRET);
  const save = (name: string, identity: Identity, old: typeof current) => {
    const secret = { metadata: { name }, type: 'kubernetes.io/tls', ...old, data: secretData(identity) };
    return old ? store.replace(Secret, secret) : store.create(Secret, secret);
  };
  const found = identityIn(stored?.data);
  const authority = found ? await withoutDates(found) : await newAuthority();
  if (authority !== found) await save(AUTHORITY_SECRET, authority, stored);

  const last = identityIn(current?.data);
  if (last?.ca === authority.cert && isFresh(clock, last.cert) && isOf(role, last)) return last;
  const endMs = Math.max(clock.date().getTime() + CERTIFICATE_MS, validityOf(last?.cert)?.endMs ?? 0);
  const identity = await issueUntil(new Date(endMs), authority, PEER_NAME, role);
  await save(secretOf(role), identity, current);
  return identity;
}

const isOf = (role: Role, { cert }: Identity) =>
  new X509Certificate(cert).subject.split('\n').includes(`OU=${unitOf(role)}`);

function validityOf(pem = ''): { startMs: number; endMs: number } | undefined {
  try {
    const { validFrom, validTo } = new X509Certificate(pem);
    return { startMs: Date.parse(validFrom), endMs: Date.parse(validTo) };
  } catch {
    return undefined;
  }
}

export function isFresh(clock: Pick<Clock, 'date'>, pem: string): boolean {
  const { startMs = Infinity, endMs = 0 } = validityOf(pem) ?? {};
  return startMs <= BEGINNING.getTime() && endMs - clock.date().getTime() > CERTIFICATE_MS / 3;
}

const validUntil = (notAfter: Date) => ({ notBefore: BEGINNING, notAfter, signingAlgorithm: ALGORITHM });

function signingKeyOf({ key }: Identity): Promise<webcrypto.CryptoKey> {
  const encoded = createPrivateKey(key).export({ type: 'pkcs8', format: 'der' });
  return webcrypto.subtle.importKey('pkcs8', encoded, ALGORITHM, false, ['sign']);
}

async function newKeys() {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  return { keys, key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString() };
}

async function signAuthority(keys: webcrypto.CryptoKeyPair, key: string): Promise<Identity> {
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    ...validUntil(NEVER),
    name: AUTHORITY_NAME,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  const cert = `${certificate.toString('pem')}\n`;
  return { ca: cert, cert, key };
}

export async function newAuthority(): Promise<Identity> {
  const { keys, key } = await newKeys();
  return signAuthority(keys, key);
}

/**
 * Signs again an authority that an earlier version dated by its clock. The key and the name stay, so processes with
 * the old and the new certificate trust each other. An authority that an administrator supplied is left as it is.
 */
async function withoutDates(authority: Identity): Promise<Identity> {
  const { subject, notBefore, publicKey } = new x509.X509Certificate(authority.cert);
  if (subject !== AUTHORITY_NAME || notBefore <= BEGINNING) return authority;
  const keys = {
    privateKey: await signingKeyOf(authority),
    publicKey: await webcrypto.subtle.importKey('spki', publicKey.rawData, ALGORITHM, true, ['verify']),
  };
  return signAuthority(keys, authority.key);
}

export function issue(clock: Pick<Clock, 'date'>, authority: Identity, name = PEER_NAME): Promise<Identity> {
  return issueUntil(new Date(clock.date().getTime() + CERTIFICATE_MS), authority, name);
}

export async function issueUntil(end: Date, authority: Identity, name = PEER_NAME, role?: Role): Promise<Identity> {
  const { keys, key } = await newKeys();
  const issuer = new x509.X509Certificate(authority.cert);
  const certificate = await x509.X509CertificateGenerator.create({
    ...validUntil(end),
    subject: role ? `OU=${unitOf(role)}, CN=${PEER_NAME}` : `CN=${PEER_NAME}`,
    issuer: issuer.subject,
    publicKey: keys.publicKey,
    signingKey: await signingKeyOf(authority),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
      new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: name }]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return { ca: authority.cert, cert: `${certificate.toString('pem')}\n`, key };
}
