// What the kubelet's probes ask.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Fault, messageOf } from '../system/fault.js';

/** /healthz answers for as long as the event loop turns. Neither path depends on the API server staying up. */
export async function serveHealth(port: number | undefined, isReady: () => boolean): Promise<void> {
  if (port === undefined) return;
  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, ({ url }, response) => {
    response.writeHead(url === '/healthz' ? 200 : url !== '/readyz' ? 404 : isReady() ? 200 : 503).end();
  });
  server.maxConnections = 64;
  await once(server.listen(port).unref(), 'listening').catch((error: unknown) => {
    throw new Fault('Invalid', `cannot listen on port ${port}: ${messageOf(error)}`);
  });
}
