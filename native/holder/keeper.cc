// The process that serves a FUSE file must never have it open, or it would wait for itself as it died.
// So the keeper holds the file and the loop device, and its child, the bridge, holds /dev/fuse.
#include "keeper.h"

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
#include <fstream>
#include <new>

#include "bridge.h"
#include "posix.h"

namespace unilrc {
namespace {

constexpr int kLookMicroseconds = 200'000;

void WriteNote(const std::string& name, const std::string& text) {
  std::ofstream(name + ".new") << text;
  rename((name + ".new").c_str(), name.c_str());
}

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
  mknod(path.c_str(), S_IFBLK | 0600, makedev(major, minor));
  return Must(open(path.c_str(), O_RDWR), "opening " + path);
}

// The kernel frees the device when its last user closes it, so none is left behind by a crash.
int MakeLoop(int file, int* index) {
  const int control = Must(open("/dev/loop-control", O_RDWR), "opening /dev/loop-control (is the loop module loaded?)");
  loop_config config{};
  config.fd = file;
  config.block_size = 512;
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

void Keep(const std::string& name, int lock) {
  void* shared = mmap(nullptr, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  Must(shared == MAP_FAILED ? -1 : 0, "mapping memory");
  auto& size = *new (shared) std::atomic<uint64_t>(WantedBytes());
  const int fuse = Must(open("/dev/fuse", O_RDWR), "opening /dev/fuse (is the fuse module loaded?)");
  close(Must(open("file", O_CREAT | O_WRONLY, 0600), "making a mount point"));
  const std::string options = "fd=" + std::to_string(fuse) + ",rootmode=100600,user_id=0,group_id=0,allow_other";
  Must(mount("unilrc", "file", "fuse.unilrc", MS_NOSUID | MS_NODEV, options.c_str()), "mounting FUSE");
  const pid_t bridge = fork();
  if (bridge == 0) {
    RunBridge(fuse, name, "export", size);
    _exit(0);
  }
  close(fuse);
  const int file = open("file", O_RDWR | O_DIRECT);
  const int error = errno;
  // From here only the open file keeps the mount, and the bridge ends with it.
  umount2("file", MNT_DETACH);
  errno = error;
  struct stat refreshed;
  Must(fstat(Must(file, "opening the FUSE file"), &refreshed), "reading the FUSE file's size");
  int index;
  const int loop = MakeLoop(file, &index);
  WriteNote("loop", std::to_string(index));
  close(lock);
  Log("info", "device " + name + " is /dev/loop" + std::to_string(index));

  bool alive = true;
  while (alive && (access("held", F_OK) == 0 || errno != ENOENT)) {
    uint64_t bytes = 0;
    if (ioctl(loop, BLKGETSIZE64, &bytes) == 0 && bytes < WantedBytes()) {
      size = WantedBytes();
      // A stat would not do: the kernel ignores its answer if a write ends meanwhile.
      if (ftruncate(file, size) < 0 || ioctl(loop, LOOP_SET_CAPACITY) < 0) Log("error", name + " could not grow");
    }
    usleep(kLookMicroseconds);
    alive = waitpid(bridge, nullptr, WNOHANG) == 0;
  }
  close(loop);
  close(file);
  if (alive) waitpid(bridge, nullptr, 0);
  Log(alive ? "info" : "error", "device " + name + (alive ? " is gone" : " has crashed"));
}

}  // namespace

void KeepDevice(const std::string& name, int lock) {
  try {
    Keep(name, lock);
  } catch (const std::system_error& error) {
    Log("error", "device " + name + " cannot be made: " + error.what());
    WriteNote("error", error.what());
  }
}

}  // namespace unilrc
