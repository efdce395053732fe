// Each of these adds one file's functions to the addon's exports.
#pragma once

#include <napi.h>

namespace unilrc {

void ExportBlockTables(Napi::Env env, Napi::Object exports);
void ExportCodec(Napi::Env env, Napi::Object exports);
void ExportFiles(Napi::Env env, Napi::Object exports);  // adds nothing except on Linux
void ExportFrames(Napi::Env env, Napi::Object exports);
void ExportStreams(Napi::Env env, Napi::Object exports);
void ExportSyscalls(Napi::Env env, Napi::Object exports);

}  // namespace unilrc
