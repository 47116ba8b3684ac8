// For code that holds one of the system's own sockets.
#pragma once

#include <vector>

#include "nearside/net/descriptor.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

Socket adopt(Loop& loop, Descriptor connected);  // the loop must run on Asio

// Turns Nagle's delay off and keep-alive probes on. Other kinds of socket ignore it.
void tune_tcp(int socket);

config::Address local_address(int socket);
config::Address peer_address(int socket);

enum class Knock : std::uint8_t { accepted, refused, failed };
// Connects to a Unix socket and hangs up.
Knock knock(const std::string& path);

// A listening socket that systemd, or another supervisor, passes in LISTEN_FDS. It stays open while
// Nearside restarts, so a caller waits and is not refused.
struct GivenSocket {
  int descriptor;
  config::Address address;
  std::string name;  // from LISTEN_FDNAMES
};

// The first call must come before any thread starts. Throws if one is no listening stream socket.
const std::vector<GivenSocket>& given_sockets();

}  // namespace nearside::net
