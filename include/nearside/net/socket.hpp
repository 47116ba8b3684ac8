// File descriptors and socket addresses.
#pragma once

#include <sys/socket.h>

#include <string>
#include <utility>
#include <vector>

#include "nearside/config/address.hpp"

namespace nearside::net {

class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    Descriptor taken(std::move(other));
    std::swap(number_, taken.number_);
    return *this;
  }
  ~Descriptor();

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_ = -1;
};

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
