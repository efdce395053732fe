// Exports native/disk/block_table.h and journal_ends.h to src/wire/block-table.ts and journal-ends.ts.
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
  result.Set("waitedMs", latency.waited_ms);
  return result;
}

Napi::Value Totals(const Napi::CallbackInfo& info) { return ObjectOf(info.Env(), TableOf(info).answered.totals()); }

Napi::Value SmallReadsOn(const Napi::CallbackInfo& info) { return ObjectOf(info.Env(), TableOf(info).SmallReadsOn(BytesOf(info[1]))); }

// lend(table, key, disk, descriptor, next, position, smallBytes, smallLimit)
Napi::Value Lend(const Napi::CallbackInfo& info) {
  const auto number = [&](size_t index) { return info[index].As<Napi::Number>().Int64Value(); };
  const auto end = std::make_shared<JournalEnd>();
  end->next = number(4), end->position = number(5), end->small_bytes = number(6), end->small_limit = number(7);
  const bool is_lent = TableOf(info).journal_ends.Lend(info[1].As<Napi::String>(), info[2].As<Napi::String>(), static_cast<int>(number(3)), end);
  return is_lent ? Wrap(info.Env(), end) : info.Env().Undefined();
}

void Recall(const Napi::CallbackInfo& info) { TableOf(info).journal_ends.Remove(info[1].As<Napi::String>()); }

// For an end that has been recalled. Undefined while it is being written.
Napi::Value Settle(const Napi::CallbackInfo& info) {
  JournalEnd& end = *Unwrap<JournalEnd>(info[0]);
  if (end.is_writing) return info.Env().Undefined();
  end.file.reset();
  auto result = Napi::Object::New(info.Env());
  result.Set("next", static_cast<double>(end.next));
  result.Set("positionBytes", static_cast<double>(end.position));
  result.Set("errno", end.error);
  return result;
}

Napi::Value AppendsOn(const Napi::CallbackInfo& info) {
  return ObjectOf(info.Env(), TableOf(info).journal_ends.AppendsOn(info[1].As<Napi::String>()));
}

}  // namespace

void ExportBlockTables(Napi::Env env, Napi::Object exports) {
  auto tables = Napi::Object::New(env);
  tables.Set("create", Napi::Function::New(env, Create));
  tables.Set("add", Napi::Function::New(env, Add));
  tables.Set("remove", Napi::Function::New(env, Remove));
  tables.Set("totals", Napi::Function::New(env, Totals));
  tables.Set("smallReadsOn", Napi::Function::New(env, SmallReadsOn));
  exports.Set("blockTables", tables);
  auto ends = Napi::Object::New(env);
  ends.Set("lend", Napi::Function::New(env, Lend));
  ends.Set("recall", Napi::Function::New(env, Recall));
  ends.Set("settle", Napi::Function::New(env, Settle));
  ends.Set("appendsOn", Napi::Function::New(env, AppendsOn));
  exports.Set("journalEnds", ends);
}

}  // namespace unilrc
