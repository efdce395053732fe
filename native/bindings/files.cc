// Exports native/disk to src/system/files.ts. disk/files.h says what the numbers that are returned mean.
#include "exports.h"

#ifdef __linux__

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <functional>

#include "../disk/files.h"
#include "job.h"

namespace unilrc {
namespace {

// Works on a copy of the descriptor: the caller's could be closed, and its number reused, before the job runs.
Napi::Value StartOnFile(Job* job, Napi::Value descriptor, std::function<int(int)> work) {
  const int file = fcntl(descriptor.As<Napi::Number>().Int32Value(), F_DUPFD_CLOEXEC, 0);
  const int refusal = file < 0 ? errno : 0;
  return job->Start([file, refusal, work = std::move(work)] {
    if (refusal != 0) return refusal;
    const int error = work(file);
    close(file);
    return error;
  });
}

// replace(temporary, path, directory, parts)
Napi::Value Replace(const Napi::CallbackInfo& info) {
  const auto text = [&](size_t index) { return info[index].As<Napi::String>().Utf8Value(); };
  auto* job = new Job(info.Env());
  return job->Start([temporary = text(0), path = text(1), directory = text(2), parts = job->HoldAll(info[3])] {
    return ReplaceFile(temporary, path, directory, parts);
  });
}

// writeAndSync(descriptor, parts, position, pastCache)
Napi::Value WriteAndSync(const Napi::CallbackInfo& info) {
  auto* job = new Job(info.Env());
  const Parts parts = job->HoldAll(info[1]);
  const off_t position = info[2].As<Napi::Number>().Int64Value();
  const bool past_cache = info[3].ToBoolean();
  return StartOnFile(job, info[0], [=](int file) { return WriteAndSyncFile(file, parts, position, past_cache); });
}

// punchHole(descriptor, position, length)
Napi::Value PunchHole(const Napi::CallbackInfo& info) {
  const off_t position = info[1].As<Napi::Number>().Int64Value();
  const off_t length = info[2].As<Napi::Number>().Int64Value();
  auto* job = new Job(info.Env());
  return StartOnFile(job, info[0], [position, length](int file) { return PunchHoleInFile(file, position, length); });
}

// readCached(descriptor, into, position)
Napi::Value ReadCached(const Napi::CallbackInfo& info) {
  auto into = info[1].As<Napi::Uint8Array>();
  const size_t bytes = ReadFromPageCache(info[0].As<Napi::Number>().Int32Value(), {into.Data(), into.ByteLength()},
                                         info[2].As<Napi::Number>().Int64Value());
  return Napi::Number::New(info.Env(), static_cast<double>(bytes));
}

// readPastCache(descriptor, into, position)
Napi::Value ReadPastCache(const Napi::CallbackInfo& info) {
  auto* job = new Job(info.Env());
  const iovec into = job->Hold(info[1]);
  const off_t position = info[2].As<Napi::Number>().Int64Value();
  return StartOnFile(job, info[0], [=](int file) { return ReadPastPageCache(file, into, position) ? 0 : EIO; });
}

// writeCached(descriptor, parts, position)
Napi::Value WriteCached(const Napi::CallbackInfo& info) {
  const auto array = info[1].As<Napi::Array>();
  Parts parts(array.Length());
  for (uint32_t index = 0; index < parts.size(); index++) {
    auto part = array.Get(index).As<Napi::Uint8Array>();
    parts[index] = {part.Data(), part.ByteLength()};
  }
  const int error = WriteToPageCache(info[0].As<Napi::Number>().Int32Value(), parts, info[2].As<Napi::Number>().Int64Value());
  return Napi::Number::New(info.Env(), error);
}

// filesystemId(directory, into)
Napi::Value FilesystemId(const Napi::CallbackInfo& info) {
  auto* job = new Job(info.Env());
  return job->Start([path = info[0].As<Napi::String>().Utf8Value(), id = job->Hold(info[1])] {
    return ReadFilesystemId(path, id);
  });
}

}  // namespace

void ExportFiles(Napi::Env env, Napi::Object exports) {
  auto files = Napi::Object::New(env);
  files.Set("replace", Napi::Function::New(env, Replace));
  files.Set("writeAndSync", Napi::Function::New(env, WriteAndSync));
  files.Set("punchHole", Napi::Function::New(env, PunchHole));
  files.Set("readCached", Napi::Function::New(env, ReadCached));
  files.Set("readPastCache", Napi::Function::New(env, ReadPastCache));
  files.Set("writeCached", Napi::Function::New(env, WriteCached));
  files.Set("filesystemId", Napi::Function::New(env, FilesystemId));
  exports.Set("files", files);
}

}  // namespace unilrc

#else

void unilrc::ExportFiles(Napi::Env, Napi::Object) {}

#endif
