// Preloaded into agents, to give one of them a slow disk. While the directory SLOW_SYNC_DIR has a file named for the
// process's id, each sync first waits for as many milliseconds as that file says, or until it is removed.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static long WantedMs(void) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%d", getenv("SLOW_SYNC_DIR"), getpid());
  FILE* file = fopen(path, "re");
  long ms = 0;
  if (file == NULL) return 0;
  if (fscanf(file, "%ld", &ms) != 1) ms = 0;
  fclose(file);
  return ms;
}

static int Slowly(long call, int fd) {
  for (long waitedMs = 0; waitedMs < WantedMs(); waitedMs += 100) usleep(100 * 1000);
  return (int)syscall(call, fd);
}

int fsync(int fd) { return Slowly(SYS_fsync, fd); }
int fdatasync(int fd) { return Slowly(SYS_fdatasync, fd); }
