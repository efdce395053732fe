#pragma once

#include <string>

namespace unilrc {

// Makes the loop device that the working directory asks for, and returns once it is gone.
// `lock` stays open for exactly as long as the device can do I/O.
void KeepDevice(const std::string& name, int lock);

}  // namespace unilrc
