// What Node.js lacks. A system call returns 0 or an errno.
#include "syscalls.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <string>
#include <vector>

namespace unilrc {
namespace {

Napi::Value TryLock(const Napi::CallbackInfo& info) {
  const int result = flock(info[0].As<Napi::Number>().Int32Value(), LOCK_EX | LOCK_NB);
  return Napi::Number::New(info.Env(), result == 0 ? 0 : errno);
}

void Detach(const Napi::CallbackInfo& info) { napi_detach_arraybuffer(info.Env(), info[0]); }

#ifdef RWF_NOWAIT
// Returns how much of the buffer could be filled without waiting for the disk.
Napi::Value ReadCached(const Napi::CallbackInfo& info) {
  auto into = info[1].As<Napi::Uint8Array>();
  const iovec part{into.Data(), into.ByteLength()};
  const ssize_t count =
      preadv2(info[0].As<Napi::Number>().Int32Value(), &part, 1, info[2].As<Napi::Number>().Int64Value(), RWF_NOWAIT);
  return Napi::Number::New(info.Env(), count < 0 ? 0 : count);
}

// The steps of replaceFile in src/system/durable.ts, in one trip to the thread pool and not eight.
class Replacement : public Napi::AsyncWorker {
 public:
  explicit Replacement(const Napi::CallbackInfo& info)
      : AsyncWorker(info.Env()),
        deferred(info.Env()),
        temporary_(info[0].As<Napi::String>()),
        path_(info[1].As<Napi::String>()),
        directory_(info[2].As<Napi::String>()) {
    const auto content = info[3].As<Napi::Array>();
    for (uint32_t index = 0; index < content.Length(); index++) {
      auto part = content.Get(index).As<Napi::Uint8Array>();
      parts_.push_back({part.Data(), part.ByteLength()});
      held_.push_back(Napi::Persistent(part.As<Napi::Object>()));
    }
  }

  const Napi::Promise::Deferred deferred;

 private:
  void Execute() override {
    const int file = open(temporary_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (!Went(file)) return;
    if (Fill(file)) Went(fdatasync(file));
    if (!Went(close(file)) || !Went(rename(temporary_.c_str(), path_.c_str()))) {
      unlink(temporary_.c_str());
      return;
    }
    const int directory = open(directory_.c_str(), O_RDONLY | O_CLOEXEC);
    if (!Went(directory)) return;
    Went(fsync(directory));
    close(directory);
  }

  bool Fill(int file) {
    for (const iovec& part : parts_) {
      for (size_t done = 0; done < part.iov_len;) {
        const ssize_t count = write(file, static_cast<char*>(part.iov_base) + done, part.iov_len - done);
        if (count < 0 && errno == EINTR) continue;
        if (!Went(count)) return false;
        done += count;
      }
    }
    return true;
  }

  // False from the first failure on.
  bool Went(ssize_t result) {
    if (result < 0 && error_ == 0) error_ = errno;
    return error_ == 0;
  }

  void OnOK() override { deferred.Resolve(Napi::Number::New(Env(), error_)); }

  const std::string temporary_, path_, directory_;
  std::vector<iovec> parts_;
  std::vector<Napi::ObjectReference> held_;
  int error_ = 0;
};

Napi::Value Replace(const Napi::CallbackInfo& info) {
  auto* work = new Replacement(info);
  work->Queue();
  return work->deferred.Promise();
}
#endif

}  // namespace

void ExportSyscalls(Napi::Env env, Napi::Object exports) {
  exports.Set("tryLock", Napi::Function::New(env, TryLock));
  exports.Set("detach", Napi::Function::New(env, Detach));
#ifdef RWF_NOWAIT
  exports.Set("readCached", Napi::Function::New(env, ReadCached));
  exports.Set("replace", Napi::Function::New(env, Replace));
#endif
}

}  // namespace unilrc
