// native/bindings: turns codec/, net/, disk/ and frames/ into the JavaScript functions of build/unilrc.node.
//
// Only this folder uses Node-API, and only version 8 of it, so one build loads on every supported Node.js. A C++
// exception reaches JavaScript as an Error. Buffers that the thread pool works on are kept from being collected.
// src/system/native.ts alone loads the addon, and loading fails if Node.js has another OpenSSL or libuv than it needs.
#include "../net/node_libraries.h"
#include "exports.h"

namespace unilrc {
namespace {

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  if (const std::string mismatch = NodeLibrariesMismatch(); !mismatch.empty()) throw Napi::Error::New(env, mismatch);
  ExportBlockTables(env, exports);
  ExportCodec(env, exports);
  ExportFiles(env, exports);
  ExportFrames(env, exports);
  ExportStreams(env, exports);
  ExportSyscalls(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(unilrc, Init)

}  // namespace unilrc
