// What Node.js lacks. A system call returns 0 or an errno.
#include "syscalls.h"

#include <sys/file.h>

#include <cerrno>

namespace unilrc {
namespace {

Napi::Value TryLock(const Napi::CallbackInfo& info) {
  const int result = flock(info[0].As<Napi::Number>().Int32Value(), LOCK_EX | LOCK_NB);
  return Napi::Number::New(info.Env(), result == 0 ? 0 : errno);
}

void Detach(const Napi::CallbackInfo& info) { napi_detach_arraybuffer(info.Env(), info[0]); }

}  // namespace

void ExportSyscalls(Napi::Env env, Napi::Object exports) {
  exports.Set("tryLock", Napi::Function::New(env, TryLock));
  exports.Set("detach", Napi::Function::New(env, Detach));
}

}  // namespace unilrc
