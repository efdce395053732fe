// `unilrc-holder attach`: answers the CSI driver's requests for devices of the kernel's nbd driver.
#pragma once

#include <string>

namespace unilrc {

// Works in the current directory, the run directory's devices/. `host_process` is where the node's /proc/1 is seen.
[[noreturn]] void RunAttacher(const std::string& host_process);

}  // namespace unilrc
