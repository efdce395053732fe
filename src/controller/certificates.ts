// The installation's certificate authority, and the one certificate that its processes share.
import 'reflect-metadata';
import * as x509 from '@peculiar/x509';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import { Secret } from '../crds/core.js';
import type { Store } from '../crds/store.js';
import type { ControlPlane } from '../pool/client.js';
import type { Clock } from '../system/clock.js';
import { Loop } from '../system/loop.js';
import { IDENTITY_SECRET, identityIn, secretData } from '../wire/identity.js';
import { PEER_NAME, type Identity } from '../wire/tls.js';

export const AUTHORITY_SECRET = 'unilrc-ca';

const DAY_MS = 86_400_000;
const AUTHORITY_DAYS = 30 * 365;
const CERTIFICATE_DAYS = 365;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

export function keepIdentity({ system, store }: ControlPlane): void {
  const loop = new Loop(system, 'renewing the certificate', 3_600_000, () => ensureIdentity(system.clock, store));
  for (const name of [AUTHORITY_SECRET, IDENTITY_SECRET]) store.watch(Secret, () => loop.wake(), name);
}

/** Makes what is missing, and renews a certificate that has lived two thirds of its life or has another authority. */
export async function ensureIdentity(clock: Clock, store: Store): Promise<Identity> {
  const current = await store.get(Secret, IDENTITY_SECRET);
  const stored = await store.get(Secret, AUTHORITY_SECRET);
  const last = identityIn(current?.data);
  let authority = identityIn(stored?.data);
  if (last && last.ca === authority?.cert && isFresh(clock, last.cert)) return last;

  const save = (name: string, identity: Identity, old: typeof current) => {
    const secret = { metadata: { name }, type: 'kubernetes.io/tls', ...old, data: secretData(identity) };
    return old ? store.replace(Secret, secret) : store.create(Secret, secret);
  };
  if (!authority) await save(AUTHORITY_SECRET, (authority = await newAuthority(clock)), stored);
  const identity = await issue(clock, authority);
  await save(IDENTITY_SECRET, identity, current);
  return identity;
}

export function isFresh(clock: Clock, pem: string): boolean {
  try {
    const { validFrom, validTo } = new X509Certificate(pem);
    return clock.date().getTime() < (Date.parse(validFrom) + 2 * Date.parse(validTo)) / 3;
  } catch {
    return false;
  }
}

/** Valid from yesterday, for nodes whose clocks are behind. */
function lifetime(clock: Clock, days: number) {
  const now = clock.date().getTime();
  return { notBefore: new Date(now - DAY_MS), notAfter: new Date(now + days * DAY_MS), signingAlgorithm: ALGORITHM };
}

async function newKeys() {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  return { keys, key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString() };
}

export async function newAuthority(clock: Clock): Promise<Identity> {
  const { keys, key } = await newKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    ...lifetime(clock, AUTHORITY_DAYS),
    name: 'CN=unilrc authority',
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

export async function issue(clock: Clock, authority: Identity, name = PEER_NAME): Promise<Identity> {
  const { keys, key } = await newKeys();
  const issuer = new x509.X509Certificate(authority.cert);
  const signer = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const certificate = await x509.X509CertificateGenerator.create({
    ...lifetime(clock, CERTIFICATE_DAYS),
    subject: `CN=${PEER_NAME}`,
    issuer: issuer.subject,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', signer, ALGORITHM, false, ['sign']),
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
