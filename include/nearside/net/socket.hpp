// Sockets and their addresses.
#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "nearside/config/address.hpp"
#include "nearside/net/descriptor.hpp"

namespace nearside::net {

struct SocketAddress {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  config::Address describe() const;
};

struct Resolved {
  std::vector<SocketAddress> addresses;
  std::string error;  // if there are none
};

// With `ask_dns` this blocks. Without it, a host name gives no addresses.
Resolved resolve(const config::Address& address, bool ask_dns);

Descriptor open_socket(const SocketAddress& address);

// Turns Nagle's delay off and keep-alive probes on. Other kinds of socket ignore it.
void tune_tcp(int socket);

config::Address local_address(int socket);
config::Address peer_address(int socket);

std::string describe_errno(int number);

}  // namespace nearside::net
