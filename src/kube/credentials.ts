// Where the API server is, and how to prove who we are.
import { existsSync, readFileSync } from 'node:fs';
import type { RequestOptions } from 'node:https';
import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import * as z from 'zod';
import { Fault, messageOf } from '../system/fault.js';
import { addressOf } from '../wire/network.js';

export interface Credentials {
  readonly server: string;
  /** Asked for each request, since tokens expire. */
  options(): Promise<RequestOptions>;
}

export interface KubeFlags {
  readonly kubeconfig?: string;
  readonly context?: string;
}

const ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

export async function findCredentials({ kubeconfig, context }: KubeFlags): Promise<Credentials> {
  const { KUBECONFIG, KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = process.env;
  const named = kubeconfig === undefined ? (KUBECONFIG?.split(delimiter).filter(Boolean) ?? []) : [kubeconfig];
  const tried = named.length > 0 ? named : [join(homedir(), '.kube', 'config')];
  const paths = tried.filter((path) => existsSync(path));
  if (paths.length === 0) {
    if (named.length === 0 && host && existsSync(ACCOUNT)) return inCluster(addressOf(host, Number(port)));
    throw new Fault('Invalid', `there is no kubeconfig at ${tried.join(' or ')}; set KUBECONFIG, or use --local DIR`);
  }
  try {
    return (await plainKubeconfig(paths, context)) ?? (await anyKubeconfig(paths, context));
  } catch (error) {
    throw new Fault('Invalid', `the kubeconfig ${paths.join(delimiter)} cannot be used: ${messageOf(error)}`);
  }
}

const bearer = (token?: string) => (token ? { authorization: `Bearer ${token}` } : {});

function inCluster(address: string): Credentials {
  const read = (name: string) => readFileSync(join(ACCOUNT, name), 'utf8');
  const ca = read('ca.crt');
  return { server: `https://${address}`, options: () => Promise.resolve({ ca, headers: bearer(read('token')) }) };
}

const text = z.string().optional();
const plainCluster = z.strictObject({
  server: z.string(),
  'certificate-authority': text,
  'certificate-authority-data': text,
});
const plainUser = z.strictObject({
  token: text,
  'client-certificate': text,
  'client-certificate-data': text,
  'client-key': text,
  'client-key-data': text,
});
const entries = z.array(z.looseObject({ name: z.string() }));
const kubeconfigFile = z.object({ 'current-context': text, clusters: entries, users: entries, contexts: entries });

/** One file with a token or a client certificate. The library reads these too, but loading it takes 100 MiB. */
async function plainKubeconfig([path, other]: string[], chosen?: string): Promise<Credentials | undefined> {
  if (path === undefined || other !== undefined) return undefined;
  const { parse } = await import('yaml');
  const config = kubeconfigFile.safeParse(parse(readFileSync(path, 'utf8'))).data;
  const entry = (kind: 'cluster' | 'user' | 'context', name?: string) =>
    config?.[`${kind}s`].find((each) => each.name === name)?.[kind];
  const pair = z.object({ cluster: z.string(), user: z.string() });
  const context = pair.safeParse(entry('context', chosen ?? config?.['current-context'])).data;
  const cluster = plainCluster.safeParse(entry('cluster', context?.cluster)).data;
  const user = plainUser.safeParse(entry('user', context?.user)).data;
  if (!cluster || !user) return undefined;
  const pem = (data?: string, file?: string) =>
    data ? atob(data) : file && readFileSync(resolve(dirname(path), file));
  const options = {
    ca: pem(cluster['certificate-authority-data'], cluster['certificate-authority']),
    cert: pem(user['client-certificate-data'], user['client-certificate']),
    key: pem(user['client-key-data'], user['client-key']),
    headers: bearer(user.token),
  };
  return { server: cluster.server, options: () => Promise.resolve(options) };
}

async function anyKubeconfig(paths: string[], chosen?: string): Promise<Credentials> {
  const { KubeConfig } = await import('@kubernetes/client-node');
  const files = paths.map((path) => {
    const file = new KubeConfig();
    file.loadFromFile(path);
    return file;
  });
  // As in kubectl, the first file to define a name wins.
  const config = new KubeConfig();
  config.loadFromOptions({
    clusters: files.flatMap((file) => file.getClusters()),
    users: files.flatMap((file) => file.getUsers()),
    contexts: files.flatMap((file) => file.getContexts()),
    currentContext: chosen ?? files.map((file) => file.getCurrentContext()).find(Boolean),
  });
  const cluster = config.getCurrentCluster();
  if (!cluster) throw new Error(`it has no context '${config.getCurrentContext() || ''}' with a cluster`);
  return {
    server: cluster.server,
    async options() {
      const options: RequestOptions = {};
      await config.applyToHTTPSOptions(options);
      // The library's own agent reuses no connection, so it is kept only for a proxy.
      if (!cluster.proxyUrl) delete options.agent;
      return options;
    },
  };
}
