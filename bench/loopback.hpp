// A connection to a port of this machine, for the benchmark's tools.
#pragma once

#include <arpa/inet.h>

#include <stdexcept>

#include "nearside/net/system_sockets.hpp"

namespace nearside::bench {

inline config::Address loopback(const std::string& port) {
  return {"127.0.0.1", static_cast<std::uint16_t>(std::stoul(port))};
}

inline net::Socket connect_to(net::Loop& loop, const config::Address& address) {
  const sockaddr_in peer{AF_INET, htons(address.port), {htonl(INADDR_LOOPBACK)}, {}};
  net::Descriptor connection(socket(AF_INET, SOCK_STREAM, 0));
  if (connect(connection.get(), reinterpret_cast<const sockaddr*>(&peer), sizeof(peer)) != 0)
    throw std::runtime_error("cannot connect to " + address.to_string());
  net::tune_tcp(connection.get());
  return net::adopt(loop, std::move(connection));
}

}  // namespace nearside::bench
