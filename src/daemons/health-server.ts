// Serves /healthz and /readyz to the kubelet's probes, and /metrics to Prometheus.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Fault, messageOf } from '../system/fault.js';
import type { Metrics } from './metrics/registry.js';

/** /healthz answers for as long as the event loop turns and `isAlive`. No path depends on the API server staying up. */
export async function serveHealth(
  port: number | undefined,
  isReady: () => boolean,
  metrics?: () => Metrics | undefined,
  isAlive = () => true,
): Promise<void> {
  if (port === undefined) return;
  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, ({ url = '' }, response) => {
    const [path] = url.split('?');
    const scraping = path === '/metrics' && isAlive() ? metrics?.()?.scrape() : undefined;
    if (scraping) void scraping.then(({ type, text }) => response.writeHead(200, { 'content-type': type }).end(text));
    else if (!isAlive()) response.writeHead(503).end();
    else response.writeHead(path === '/healthz' ? 200 : path !== '/readyz' ? 404 : isReady() ? 200 : 503).end();
  });
  server.maxConnections = 64;
  await once(server.listen(port).unref(), 'listening').catch((error: unknown) => {
    throw new Fault('Invalid', `cannot listen on port ${port}: ${messageOf(error)}`);
  });
}
