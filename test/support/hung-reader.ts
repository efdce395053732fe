// Runs under hung-reads.c, and prints what became of reads from a block table while its disk hung, and afterwards.
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { issue, newAuthority } from '../../src/controller/pki/certificates.js';
import { poll, realClock } from '../../src/system/clock.js';
import { ignoring } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { bytesOf, serving, spanOf } from './table-server.js';

const [identity, span, whileHung] = [await issue(realClock, await newAuthority()), spanOf(1, 2, 1), []];
const server = await serving({ system: realSystem(), network: new TlsNetwork(() => identity) }, process.argv[2]);
writeFileSync(process.env.HUNG_WHILE, '');
for (let left = 3; left > 0; left--) whileHung.push(await server.read(span).catch(({ message }) => message));
const hungReads = statSync(process.env.HUNG_WHILE).size;
rmSync(process.env.HUNG_WHILE);
const body = await poll(realClock, { everyMs: 20, forMs: 10_000 }, () => server.read(span).catch(ignoring('NotFound')));
console.log(JSON.stringify({ whileHung, hungReads, afterwards: body?.equals(bytesOf([span])) }));
await server.close();
