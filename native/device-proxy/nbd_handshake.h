// Connects to an engine's NBD server, up to where requests can be sent.
#pragma once

#include <cstdint>
#include <ctime>
#include <optional>
#include <string>
#include <vector>

namespace unilrc {

void PutBigEndian(std::vector<char>& into, int width, uint64_t value);
uint64_t GetBigEndian(const char* from, int width);

struct Connection {
  int socket;  // it blocks
  uint16_t transmission_flags;
};

// The server listens on `socket` in the directory. Nothing if it is not there, or does not answer within seconds.
// A send on the connection fails after `send_seconds`, unless that is 0.
std::optional<Connection> ConnectToExport(const std::string& export_directory, time_t send_seconds = 0);

// How long the server's oldest request has been running. Nothing on the same terms.
std::optional<uint64_t> AskLongestWaitMs(const std::string& export_directory);

}  // namespace unilrc
