// Exports native/disk/block_table.h to src/wire/block-table.ts.
#include "../disk/block_table.h"
#include "exports.h"
#include "handles.h"

namespace unilrc {
namespace {

BlockTable& TableOf(const Napi::CallbackInfo& info) { return *Unwrap<BlockTable>(info[0]); }

std::string BytesOf(Napi::Value value) {
  const auto bytes = value.As<Napi::Uint8Array>();
  return {reinterpret_cast<const char*>(bytes.Data()), bytes.ByteLength()};
}

Napi::Value Create(const Napi::CallbackInfo& info) { return Wrap(info.Env(), std::make_shared<BlockTable>()); }

// add(table, key, descriptor, fileName, position, checksums)
Napi::Value Add(const Napi::CallbackInfo& info) {
  const std::string key = BytesOf(info[1]), bytes = BytesOf(info[5]);
  if (key.size() != kBlockKeyBytes) throw std::invalid_argument("a block's key has 54 bytes");
  std::vector<uint32_t> checksums(bytes.size() / 4);
  bytes.copy(reinterpret_cast<char*>(checksums.data()), 4 * checksums.size());
  return Napi::Boolean::New(info.Env(),
                            TableOf(info).Add(key, info[2].As<Napi::Number>().Int32Value(), info[3].As<Napi::String>(),
                                              info[4].As<Napi::Number>().Int64Value(), std::move(checksums)));
}

void Remove(const Napi::CallbackInfo& info) { TableOf(info).Remove(BytesOf(info[1])); }

Napi::Value ObjectOf(Napi::Env env, const Latency& latency) {
  auto result = Napi::Object::New(env);
  result.Set("requests", latency.requests);
  result.Set("ms", latency.ms);
  return result;
}

Napi::Value Totals(const Napi::CallbackInfo& info) { return ObjectOf(info.Env(), TableOf(info).totals); }

Napi::Value SmallReadsOn(const Napi::CallbackInfo& info) { return ObjectOf(info.Env(), TableOf(info).SmallReadsOn(BytesOf(info[1]))); }

}  // namespace

void ExportBlockTables(Napi::Env env, Napi::Object exports) {
  auto tables = Napi::Object::New(env);
  tables.Set("create", Napi::Function::New(env, Create));
  tables.Set("add", Napi::Function::New(env, Add));
  tables.Set("remove", Napi::Function::New(env, Remove));
  tables.Set("totals", Napi::Function::New(env, Totals));
  tables.Set("smallReadsOn", Napi::Function::New(env, SmallReadsOn));
  exports.Set("blockTables", tables);
}

}  // namespace unilrc
