// For LD_PRELOAD. While the file HUNG_WHILE exists, nothing is in the page cache, and each read of 4 KiB at a position adds a
// byte to that file and waits.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static int is_hung(void) { return access(getenv("HUNG_WHILE"), F_OK) == 0; }

ssize_t preadv2(int file, const struct iovec* parts, int count, off_t position, int flags) {
  if (!is_hung()) return syscall(SYS_preadv2, file, parts, count, position, 0, flags);
  errno = EAGAIN;
  return -1;
}

ssize_t pread(int file, void* into, size_t bytes, off_t position) {
  const int marks = bytes == 4096 ? open(getenv("HUNG_WHILE"), O_WRONLY | O_APPEND) : -1;
  if (marks >= 0 && write(marks, "x", 1) == 1)
    for (close(marks); is_hung();) usleep(10000);
  return syscall(SYS_pread64, file, into, bytes, position);
}
