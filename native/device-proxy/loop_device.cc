// Mounts a FUSE file, puts a loop device on it, grows the device on request, and closes it when it is released.
//
// The process that serves a FUSE file must never have that file open: on dying, it would wait for its own answer to the
// close. So this process holds the file and the loop device, and a child, the FUSE server, holds /dev/fuse.
#include "loop_device.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <linux/major.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>
#include <fstream>
#include <new>
#include <stdexcept>

#include "device_files.h"
#include "fuse_server.h"
#include "reporting.h"

namespace unilrc {
namespace {

constexpr int kPollMicroseconds = 200'000;

// The size that the driver asks for, or 0 if that cannot be read.
uint64_t WantedBytes() {
  uint64_t bytes = 0;
  std::ifstream("size") >> bytes;
  return bytes;
}

// A container's /dev lacks the devices that were made after it started.
int OpenLoop(int index) {
  const std::string path = "/dev/loop" + std::to_string(index);
  unsigned major = LOOP_MAJOR, minor = index;
  char colon;
  std::ifstream("/sys/block/loop" + std::to_string(index) + "/dev") >> major >> colon >> minor;
  if (access(path.c_str(), F_OK) < 0 && mknod(path.c_str(), S_IFBLK | 0600, makedev(major, minor)) < 0 && errno != EEXIST)
    Must(-1, "making " + path);
  return Must(open(path.c_str(), O_RDWR), "opening " + path);
}

// The kernel frees the device when its last user closes it, so none is left behind by a crash.
int MakeLoop(int file, int* index) {
  const int control = Must(open("/dev/loop-control", O_RDWR), "opening /dev/loop-control (is the loop module loaded?)");
  loop_config config{};
  config.fd = file;
  config.block_size = ReadNumber("sector", 512);
  config.info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO;
  for (int attempt = 1;; attempt++) {
    *index = Must(ioctl(control, LOOP_CTL_GET_FREE), "finding a free loop device");
    const int loop = OpenLoop(*index);
    const int result = ioctl(loop, LOOP_CONFIGURE, &config);
    if (result == 0 || errno != EBUSY || attempt == 100) {
      Must(result, "setting up a loop device (Linux 5.8 or later is needed)");
      close(control);
      return loop;
    }
    close(loop);
    usleep(10'000);
  }
}

void Unmount(const std::string& name) {
  if (umount2("file", MNT_DETACH) < 0) Log("error", "device " + name + " leaves a mount behind: " + strerror(errno));
}

// An exception must not unwind into the parent's code, which the forked child has a copy of.
[[noreturn]] void BecomeFuseServer(int fuse, const std::string& name, const std::atomic<uint64_t>& size_bytes) {
  try {
    ServeFuseFile(fuse, name, "export", size_bytes, std::chrono::seconds(ReadNumber("timeout")));
  } catch (const std::exception& error) {
    Log("error", "device " + name + " cannot be served: " + error.what());
    _exit(1);
  }
  _exit(0);
}

void MakeAndHold(const std::string& name, int lock) {
  void* shared = mmap(nullptr, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  Must(shared == MAP_FAILED ? -1 : 0, "mapping memory");
  auto& size_bytes = *new (shared) std::atomic<uint64_t>(WantedBytes());
  if (size_bytes == 0) throw std::runtime_error("its size cannot be read");
  const int fuse = Must(open("/dev/fuse", O_RDWR), "opening /dev/fuse (is the fuse module loaded?)");
  close(Must(open("file", O_CREAT | O_WRONLY, 0600), "making a mount point"));
  const std::string options = "fd=" + std::to_string(fuse) + ",rootmode=100600,user_id=0,group_id=0,allow_other";
  Must(mount("unilrc", "file", "fuse.unilrc", MS_NOSUID | MS_NODEV, options.c_str()), "mounting FUSE");
  const pid_t server = fork();
  if (server == 0) BecomeFuseServer(fuse, name, size_bytes);
  if (server < 0) {
    const int error = errno;
    Unmount(name);
    throw std::system_error(error, std::generic_category(), "starting the process that serves it");
  }
  close(fuse);
  const int file = open("file", O_RDWR | O_DIRECT);
  const int error = errno;
  // From here only the open file keeps the mount alive, and the FUSE server ends when the mount does.
  Unmount(name);
  errno = error;
  struct stat refreshed;
  Must(fstat(Must(file, "opening the FUSE file"), &refreshed), "reading the FUSE file's size");
  int index;
  const int loop = MakeLoop(file, &index);
  WriteFileAtomically("loop", std::to_string(index));
  close(lock);  // the FUSE server's copy keeps the lock
  Log("info", "device " + name + " is /dev/loop" + std::to_string(index));

  bool alive = true;
  while (alive && (access("held", F_OK) == 0 || errno != ENOENT)) {
    uint64_t bytes = 0;
    if (ioctl(loop, BLKGETSIZE64, &bytes) == 0 && bytes < WantedBytes()) {
      size_bytes = WantedBytes();
      // The truncate tells the kernel the new size. It would ignore the answer to a stat if a write ended meanwhile.
      if (ftruncate(file, size_bytes) < 0 || ioctl(loop, LOOP_SET_CAPACITY) < 0) Log("error", name + " could not grow");
    }
    usleep(kPollMicroseconds);
    alive = waitpid(server, nullptr, WNOHANG) == 0;
  }
  close(loop);
  close(file);
  if (alive) waitpid(server, nullptr, 0);
  Log(alive ? "info" : "error", "device " + name + (alive ? " is gone" : " has died"));
}

}  // namespace

void HoldDevice(const std::string& name, int lock) {
  if (chdir(name.c_str()) < 0) return RefuseDevice(name, name, std::string("entering its directory: ") + strerror(errno));
  try {
    MakeAndHold(name, lock);
  } catch (const std::exception& error) {
    RefuseDevice(name, ".", error.what());
  }
}

}  // namespace unilrc
