// The life of one device of the kernel's nbd driver, in the process that attacher.cc forks for it.
#pragma once

#include <string>

namespace unilrc {

// Makes the device that the current directory asks for, or adopts it, and returns once it can do no more I/O.
// `lock` is that directory, locked. The process may be killed at any point, and the device is none the worse.
void TendKernelDevice(const std::string& name, int lock);

}  // namespace unilrc
