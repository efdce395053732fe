// The life of one loop device, in the process that main.cc forks for it.
#pragma once

#include <string>

namespace unilrc {

// Makes the loop device that the request directory `name` asks for, and returns once the device is gone.
// `lock` is the locked request file. It stays open for exactly as long as the device can do I/O.
void HoldDevice(const std::string& name, int lock);

}  // namespace unilrc
