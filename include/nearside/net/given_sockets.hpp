// The listening sockets that systemd, or another supervisor, passes in LISTEN_FDS. They stay open
// while Nearside restarts, so a caller waits and is not refused.
#pragma once

#include <vector>

#include "nearside/config/address.hpp"

namespace nearside::net {

struct GivenSocket {
  int descriptor;
  config::Address address;
  std::string name;  // from LISTEN_FDNAMES
};

// The first call must come before any thread starts. Throws if one is no listening stream socket.
const std::vector<GivenSocket>& given_sockets();

}  // namespace nearside::net
