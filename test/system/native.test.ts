// The addon's hand-written declarations of OpenSSL and libuv, and its refusal to load where they do not hold.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { inPackage } from '../../src/system/native.js';
import { launch, ROOT, succeed } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

const [COMPILER, ...COMPILER_FLAGS] = (process.env.CXX ?? 'c++').split(' ');
const NODE_HEADERS = join(process.execPath, '../../include/node');
const DECLARATIONS = fs.readFileSync(inPackage('native/net/node_libraries.h'), 'utf8');

/** What each of the addon's constants is called in the real headers. */
const CONSTANTS = {
  kOpenSslMajor: 'OPENSSL_VERSION_MAJOR',
  kUvMajor: 'UV_VERSION_MAJOR',
  kBioSourceSink: 'BIO_TYPE_SOURCE_SINK',
  kBioShouldRead: 'BIO_FLAGS_READ | BIO_FLAGS_SHOULD_RETRY',
  kBioFlush: 'BIO_CTRL_FLUSH',
  kSslSetMode: 'SSL_CTRL_MODE',
  kSslReleaseBuffers: 'SSL_MODE_RELEASE_BUFFERS',
  kSslSetMinVersion: 'SSL_CTRL_SET_MIN_PROTO_VERSION',
  kTls13: 'TLS1_3_VERSION',
  kSslRequirePeer: 'SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT',
  kOrganizationalUnit: 'NID_organizationalUnitName',
  kGcmGetTag: 'EVP_CTRL_GCM_GET_TAG',
  kGcmSetTag: 'EVP_CTRL_GCM_SET_TAG',
  kUvAsync: 'UV_ASYNC',
  kUvTimer: 'UV_TIMER',
  kUvPoll: 'UV_POLL',
  kUvReadable: 'UV_READABLE',
  kUvWritable: 'UV_WRITABLE',
};

/** Two declarations of one C function compile only if they agree. */
function compileAfterRealHeaders(declarations) {
  const functions = [...declarations.matchAll(/^\w[\w *]* (\w+)\(.*\);$/gm)].map(([, name]) => name);
  const constants = declarations.match(/\bk[A-Z]\w+(?= =)/g);
  const input = [
    ...['openssl/err.h', 'openssl/hmac.h', 'openssl/ssl.h', 'uv.h'].map(
      (header) => `#include "${join(NODE_HEADERS, header)}"`,
    ),
    // A name that the real headers lack would conflict with nothing.
    ...functions
      .filter((name) => name !== 'NodeLibrariesMismatch')
      .map((name) => `using Has${name} = decltype(${name});`),
    declarations,
    ...constants.map((name) => `static_assert(unilrc::${name} == (${CONSTANTS[name]}), "${name}");`),
    'static_assert(sizeof(uv_handle_type) == sizeof(unsigned));',
  ].join('\n');
  const flags = ['-std=c++17', '-fsyntax-only', `-I${NODE_HEADERS}`, '-x', 'c++', '-'];
  return succeed(COMPILER, [...COMPILER_FLAGS, ...flags], { input }).catch((error) => {
    throw new Error(error.message.match(/error.*/g)?.join('\n') ?? error.message);
  });
}

describe.runIf(['openssl/ssl.h', 'uv.h'].every((header) => fs.existsSync(join(NODE_HEADERS, header))))(
  "against this Node.js's own headers",
  () => {
    test('the declarations compile', () => compileAfterRealHeaders(DECLARATIONS));

    test.each([
      ['parameter', 'SSL_read(SSL*, void*, int)', 'SSL_read(SSL*, void*, size_t)', /conflicting.*SSL_read/],
      ['result', 'size_t uv_handle_size', 'int uv_handle_size', /uv_handle_size|return type/],
      ['name', 'SSL_set1_host', 'SSL_set2_host', /SSL_set2_host/],
      ['constant', 'kBioFlush = 11', 'kBioFlush = 12', /kBioFlush/],
    ])('a wrong %s does not', async (_, right, wrong, complaint) => {
      await expect(compileAfterRealHeaders(DECLARATIONS.replace(right, wrong))).rejects.toThrow(complaint);
    });
  },
);

/**
 * Loads, in a new process, a copy of the addon that imports another symbol in place of `symbol`. That one is missing,
 * unless `definition` gives it, as STAND_IN. The real symbol cannot be overridden, since the node binary comes first.
 */
async function loadReplacing(symbol, definition) {
  const root = scratch();
  const standIn = `X${symbol.slice(1)}`;
  for (const path of ['package.json', 'src/system']) fs.cpSync(inPackage(path), join(root, path), { recursive: true });
  fs.symlinkSync(inPackage('node_modules'), join(root, 'node_modules'));
  fs.mkdirSync(join(root, 'build'));
  const addon = fs.readFileSync(inPackage('build/unilrc.node'), 'latin1');
  fs.writeFileSync(join(root, 'build/unilrc.node'), addon.replace(`\0${symbol}\0`, `\0${standIn}\0`), 'latin1');
  const env = { ...process.env };
  if (definition) {
    env.LD_PRELOAD = join(root, 'stand-in.so');
    const flags = ['-shared', '-fPIC', `-DSTAND_IN=${standIn}`, '-o', env.LD_PRELOAD, '-x', 'c++', '-'];
    await succeed(COMPILER, [...COMPILER_FLAGS, ...flags], { input: `extern "C" ${definition}` });
  }
  return launch(process.execPath, ['--import', 'tsx', join(root, 'src/system/native.ts')], { cwd: ROOT, env }).done;
}

describe.runIf(process.platform === 'linux')('loading the addon', () => {
  test.each([
    ['OpenSSL_version_num', 'long STAND_IN() { return 0x1010117f; }', 'needs OpenSSL 3 and found OpenSSL 1.1'],
    ['OpenSSL_version_num', 'long STAND_IN() { return 0x40200000; }', 'needs OpenSSL 3 and found OpenSSL 4.2'],
    ['uv_version', 'int STAND_IN() { return 0x020300; }', 'needs libuv 1 and found libuv 2.3'],
    ['uv_handle_type_name', 'const char* STAND_IN(int) { return "pipe"; }', "to be 'poll' and found 'pipe'"],
    ['uv_handle_type_name', 'const char* STAND_IN(int) { return nullptr; }', "to be 'poll' and found 'unknown'"],
  ])('is refused when %s is `%s`', async (symbol, definition, reason) => {
    const { code, stderr } = await loadReplacing(symbol, definition);
    expect(stderr).toContain(reason);
    expect(code).toBe(1);
  });

  test('is refused when a function is missing that would not be called until later', async () => {
    const { code, stderr } = await loadReplacing('SSL_write');
    expect(stderr).toMatch(/cannot be loaded: .*XSL_write.*needs a Node.js that exports OpenSSL 3 and libuv 1/);
    expect(stderr).toContain(`this is Node.js ${process.versions.node} with OpenSSL ${process.versions.openssl}`);
    expect(code).toBe(1);
  });

  test('succeeds with any later OpenSSL 3', async () => {
    const loaded = await loadReplacing('OpenSSL_version_num', 'long STAND_IN() { return 0x3ff00000; }');
    expect(loaded).toMatchObject({ code: 0 });
  });
});
