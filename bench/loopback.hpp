// A connection to a port of this machine, for the benchmark's tools.
#pragma once

#include <fcntl.h>

#include <stdexcept>

#include "nearside/net/socket.hpp"

namespace nearside::bench {

inline config::Address loopback(const std::string& port) {
  return {"127.0.0.1", static_cast<std::uint16_t>(std::stoul(port))};
}

inline net::Descriptor connect_to(const config::Address& address) {
  const net::SocketAddress peer = net::resolve(address, false).addresses.at(0);
  net::Descriptor connection(socket(AF_INET, SOCK_STREAM, 0));
  if (connect(connection.get(), peer.get(), peer.size) != 0)
    throw std::runtime_error("cannot connect to " + address.to_string());
  fcntl(connection.get(), F_SETFL, O_NONBLOCK);
  net::tune_tcp(connection.get());
  return connection;
}

}  // namespace nearside::bench
