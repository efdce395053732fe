// It uses the kernel's own asynchronous calls, since containers are usually denied io_uring.
#include "read_batch.h"

#ifdef __linux__

#include <linux/aio_abi.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>

namespace unilrc {
namespace {

// The contexts of a whole machine have room for 65,536 by default, and a database may want some.
constexpr long kAtOnce = 32;

struct Context {
  Context() {
    if (syscall(SYS_io_setup, kAtOnce, &id) != 0) id = 0;
  }
  ~Context() {
    if (id != 0) syscall(SYS_io_destroy, id);
  }

  aio_context_t id = 0;
};

bool ReadTogether(aio_context_t context, const BatchedRead* reads, long count) {
  iocb requests[kAtOnce] = {};
  iocb* pointers[kAtOnce];
  for (long index = 0; index < count; index++) {
    iocb& request = *(pointers[index] = &requests[index]);
    request.aio_lio_opcode = IOCB_CMD_PREAD;
    request.aio_fildes = reads[index].file;
    request.aio_offset = reads[index].position;
    request.aio_buf = reinterpret_cast<uintptr_t>(reads[index].into);
    request.aio_data = request.aio_nbytes = reads[index].bytes;
  }
  long left = syscall(SYS_io_submit, context, count, pointers);
  bool is_whole = left == count;
  for (io_event events[kAtOnce]; left > 0;) {
    const long ended = syscall(SYS_io_getevents, context, left, left, events, nullptr);
    // To return would leave the disk writing to memory that is about to be freed.
    if (ended < 0 && errno != EINTR) std::abort();
    for (long index = 0; index < ended; index++, left--) is_whole &= events[index].res == static_cast<int64_t>(events[index].data);
  }
  return is_whole;
}

}  // namespace

bool ReadBatch(const std::vector<BatchedRead>& reads) {
  thread_local const Context context;
  bool is_whole = context.id != 0;
  for (size_t done = 0; is_whole && done < reads.size(); done += kAtOnce)
    is_whole = ReadTogether(context.id, &reads[done], std::min<long>(kAtOnce, reads.size() - done));
  return is_whole;
}

}  // namespace unilrc

#else

bool unilrc::ReadBatch(const std::vector<BatchedRead>&) { return false; }

#endif
