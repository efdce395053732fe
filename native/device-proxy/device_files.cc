// Small files, read and replaced whole.
#include "device_files.h"

#include <fcntl.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

#include "reporting.h"

namespace unilrc {

bool Exists(const std::string& path) {
  if (access(path.c_str(), F_OK) == 0) return true;
  if (errno != ENOENT && errno != ENOTDIR) Must(-1, "looking for " + path);
  return false;
}

std::optional<std::string> ReadLine(const std::string& path) {
  char text[512];
  const int file = open(path.c_str(), O_RDONLY);
  const ssize_t bytes = file < 0 ? -1 : read(file, text, sizeof text);
  const int error = errno;
  if (file >= 0) close(file);
  // A file of sysfs that goes while it is open gives ENODEV.
  if (bytes < 0 && (error == ENOENT || error == ENODEV)) return std::nullopt;
  if (bytes < 0) throw std::system_error(error, std::generic_category(), "reading " + path);
  const std::string whole(text, bytes);
  return whole.substr(0, whole.find('\n'));
}

uint64_t ReadNumber(const std::string& path, uint64_t fallback) {
  const auto line = ReadLine(path);
  return line ? strtoull(line->c_str(), nullptr, 10) : fallback;
}

void WriteFileAtomically(const std::string& path, const std::string& text) {
  const std::string draft = path + ".new";
  const int file = Must(open(draft.c_str(), O_CREAT | O_WRONLY | O_TRUNC, 0666), "making " + draft);
  const ssize_t written = write(file, text.data(), text.size());
  const int error = written < 0 ? errno : ENOSPC;
  close(file);
  if (written != static_cast<ssize_t>(text.size()))
    throw std::system_error(error, std::generic_category(), "writing " + draft);
  Must(rename(draft.c_str(), path.c_str()), "renaming " + draft);
}

void RefuseDevice(const std::string& name, const std::string& directory, const std::string& reason) {
  Log("error", "device " + name + " cannot be made: " + reason);
  try {
    WriteFileAtomically(directory + "/error", reason);
  } catch (const std::system_error& error) {
    Log("error", "the driver cannot be told so: " + std::string(error.what()));
  }
}

}  // namespace unilrc
