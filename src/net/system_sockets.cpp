#include "nearside/net/system_sockets.hpp"

#include <netdb.h>
#include <netinet/tcp.h>

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/local/stream_protocol.hpp>

#include "nearside/base/text.hpp"
#include "nearside/net/asio.hpp"

namespace nearside::net {
namespace {

void set_option(int socket, int level, int name, int value) {
  setsockopt(socket, level, name, &value, sizeof(value));
}

// `ask` is getsockname or getpeername.
Endpoint ask_endpoint(int socket, int (*ask)(int, sockaddr*, socklen_t*)) {
  Endpoint endpoint;
  auto size = static_cast<socklen_t>(endpoint.capacity());
  if (ask(socket, endpoint.data(), &size) == 0) endpoint.resize(size);
  return endpoint;
}

}  // namespace

Socket adopt(Loop& loop, Descriptor connected) {
  AsioRuntime& runtime = AsioRuntime::of(loop);
  const Protocol protocol = ask_endpoint(connected.get(), getsockname).protocol();
  return runtime.wrap(AsioSocket(runtime.executor(), protocol, connected.release()));
}

void tune_tcp(int socket) {
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
  // A connection that only waits, in BLPOP or SUBSCRIBE, learns of a dead peer in half a minute.
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, 15);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, 5);
  set_option(socket, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

config::Address address_of(const Endpoint& endpoint) {
  if (endpoint.protocol().family() == AF_UNIX) {
    const auto& path = reinterpret_cast<const sockaddr_un*>(endpoint.data())->sun_path;
    const std::size_t room = endpoint.size() - offsetof(sockaddr_un, sun_path);
    // An abstract socket's name starts with a NUL, and is shown as systemd shows it.
    if (room > 1 && path[0] == '\0') return {"", 0, '@' + std::string(path + 1, room - 1)};
    return {"", 0, std::string(path, strnlen(path, std::min(room, sizeof(path))))};
  }
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(endpoint.data(), static_cast<socklen_t>(endpoint.size()), host.data(), host.size(),
              port.data(), port.size(), NI_NUMERICHOST | NI_NUMERICSERV);
  return {host.data(), static_cast<std::uint16_t>(parse_integer(port.data()).value_or(0))};
}

Endpoint endpoint_of(const config::Address& address) {
  if (address.is_unix()) return asio::local::stream_protocol::endpoint(address.path);
  ErrorCode ignored;
  return asio::ip::tcp::endpoint(asio::ip::make_address(address.host, ignored), address.port);
}

config::Address local_address(int socket) {
  return address_of(ask_endpoint(socket, getsockname));
}

config::Address peer_address(int socket) {
  return address_of(ask_endpoint(socket, getpeername));
}

// Asio's own connect() would wait if the listener's queue is full.
Knock knock(const std::string& path) {
  const asio::local::stream_protocol::endpoint endpoint(path);
  const Descriptor caller(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (connect(caller.get(), endpoint.data(), static_cast<socklen_t>(endpoint.size())) == 0)
    return Knock::accepted;
  return errno == ECONNREFUSED ? Knock::refused : Knock::failed;
}

std::string describe_error(const ErrorCode& error) {
  return to_lower(error.message());
}

}  // namespace nearside::net
