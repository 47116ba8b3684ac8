#include "nearside/net/socket.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <system_error>

#include "nearside/base/text.hpp"

namespace nearside::net {
namespace {

void set_option(int socket, int level, int name, int value) {
  setsockopt(socket, level, name, &value, sizeof(value));
}

}  // namespace

config::Address SocketAddress::describe() const {
  if (storage.ss_family == AF_UNIX) {
    const auto& path = reinterpret_cast<const sockaddr_un&>(storage).sun_path;
    return {"", 0, std::string(path, strnlen(path, sizeof(path)))};
  }
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(get(), size, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  return {host.data(), static_cast<std::uint16_t>(parse_integer(port.data()).value_or(0))};
}

Resolved resolve(const config::Address& address, bool ask_dns) {
  Resolved resolved;
  if (address.is_unix()) {
    SocketAddress& only = resolved.addresses.emplace_back();
    auto& local = reinterpret_cast<sockaddr_un&>(only.storage);
    local.sun_family = AF_UNIX;
    address.path.copy(local.sun_path, sizeof(local.sun_path) - 1);
    only.size = sizeof(local);
    return resolved;
  }
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  hints.ai_flags = ask_dns ? AI_NUMERICSERV : AI_NUMERICSERV | AI_NUMERICHOST;
  addrinfo* list = nullptr;
  const int status =
      getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &list);
  if (status != 0) {
    resolved.error = "cannot resolve the host name: " +
                     (status == EAI_SYSTEM ? describe_errno(errno) : gai_strerror(status));
    return resolved;
  }
  for (const addrinfo* item = list; item != nullptr; item = item->ai_next) {
    SocketAddress& found = resolved.addresses.emplace_back();
    std::memcpy(&found.storage, item->ai_addr, item->ai_addrlen);
    found.size = item->ai_addrlen;
  }
  freeaddrinfo(list);
  return resolved;
}

Descriptor open_socket(const SocketAddress& address) {
  return Descriptor(
      socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

void tune_tcp(int socket) {
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
  // A connection that only waits, in BLPOP or SUBSCRIBE, learns of a dead peer in half a minute.
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, 15);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, 5);
  set_option(socket, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

config::Address local_address(int socket) {
  SocketAddress address;
  getsockname(socket, address.get(), &address.size);
  return address.describe();
}

config::Address peer_address(int socket) {
  SocketAddress address;
  getpeername(socket, address.get(), &address.size);
  return address.describe();
}

std::string describe_errno(int number) {
  return to_lower(std::generic_category().message(number));
}

}  // namespace nearside::net
