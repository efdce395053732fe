// The files through which the CSI driver asks for a device and is answered. docs/formats.md lists them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace unilrc {

// These two throw unless the answer is sure, since a passing error must not be taken for a missing file.
bool Exists(const std::string& path);
std::optional<std::string> ReadLine(const std::string& path);

// `fallback` if there is no such file.
uint64_t ReadNumber(const std::string& path, uint64_t fallback = 0);

void WriteFileAtomically(const std::string& path, const std::string& text);

// Logs why a device cannot be made, and leaves the reason in its directory for the CSI driver.
void RefuseDevice(const std::string& name, const std::string& directory, const std::string& reason);

}  // namespace unilrc
