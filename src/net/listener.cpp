#include "nearside/net/listener.hpp"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <stdexcept>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::net {
namespace {

using namespace std::chrono_literals;

constexpr int accepts_per_pass = 256;

// A process that was killed leaves its socket file behind. Nothing else is ever removed.
void remove_if_stale(const std::string& path, const SocketAddress& address) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0 || !S_ISSOCK(status.st_mode)) return;
  const Descriptor probe = open_socket(address);
  if (connect(probe.get(), address.get(), address.size) != 0 && errno == ECONNREFUSED) {
    unlink(path.c_str());
  }
}

// Returns errno, or 0.
int bind_and_listen(const Descriptor& socket, const SocketAddress& address) {
  if (!socket) return errno;
  const int on = 1;
  setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
  setsockopt(socket.get(), IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof(on));
  tune_tcp(socket.get());  // accepted sockets inherit it
  const bool listening =
      bind(socket.get(), address.get(), address.size) == 0 && listen(socket.get(), SOMAXCONN) == 0;
  return listening ? 0 : errno;
}

Descriptor open_spare() {
  return Descriptor(open("/dev/null", O_RDONLY | O_CLOEXEC));
}

Descriptor accept_one(const Descriptor& listening) {
  return Descriptor(accept4(listening.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
}

}  // namespace

Listener::Listener(Loop& loop, config::Address address, std::string refusal,
                   std::function<void(Descriptor)> accepted)
    : loop_(loop),
      address_(std::move(address)),
      refusal_(std::move(refusal)),
      accepted_(std::move(accepted)),
      spare_(open_spare()),
      pause_(loop, [this] { watch_all(); }) {
  const auto failure = [&](std::string_view why) {
    return std::runtime_error(
        fmt::format("cannot listen on {}: {}", printable(address_.to_string()), why));
  };
  Resolved resolved = resolve(address_, true);
  for (const SocketAddress& candidate : resolved.addresses) {
    if (address_.is_unix()) remove_if_stale(address_.path, candidate);
    Descriptor socket = open_socket(candidate);
    const int error = bind_and_listen(socket, candidate);
    if (error == 0) {
      ports_.emplace_back(*this, std::move(socket));
      if (address_.port == 0) break;
      continue;
    }
    resolved.error = describe_errno(error);
    // "localhost" also names ::1 on machines without IPv6.
    if (error != EADDRNOTAVAIL && error != EAFNOSUPPORT) throw failure(resolved.error);
  }
  if (ports_.empty()) throw failure(resolved.error);
  if (!address_.is_unix() && address_.port == 0)
    address_ = local_address(ports_.front().socket.get());
  watch_all();
}

Listener::~Listener() {
  if (address_.is_unix()) unlink(address_.path.c_str());
}

void Listener::watch_all() {
  if (!spare_) spare_ = open_spare();
  for (Port& port : ports_) port.watcher.start(loop_, port.socket.get(), Watcher::For::reading);
}

void Listener::accept_from(Port& port) {
  for (int i = 0; i < accepts_per_pass; ++i) {
    Descriptor socket = accept_one(port.socket);
    if (!socket) {
      if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) shed_one(port);
      return;
    }
    accepted_(std::move(socket));
  }
}

// A connection left in the queue would keep the port readable and the loop spinning.
void Listener::shed_one(Port& port) {
  log::warning("refusing new clients: " + describe_errno(errno));
  spare_ = Descriptor();
  Descriptor socket = accept_one(port.socket);
  if (!socket && errno != EAGAIN) {
    port.watcher.stop();
    pause_.start(100ms);
  }
  refuse(std::move(socket), refusal_);
  spare_ = open_spare();
}

void refuse(Descriptor socket, std::string_view words) {
  if (socket) send(socket.get(), words.data(), words.size(), MSG_NOSIGNAL);
}

}  // namespace nearside::net
