#include "support/wire.hpp"

#include <netdb.h>
#include <poll.h>
#include <sys/un.h>

#include <array>
#include <stdexcept>

#include "simulator/line.hpp"

namespace nearside::test {
namespace {

constexpr std::chrono::seconds wire_patience{30};

// For a Unix socket or an IP address.
struct SocketAddress {
  explicit SocketAddress(const config::Address& address) {
    if (address.is_unix()) {
      auto& local = reinterpret_cast<sockaddr_un&>(storage);
      local.sun_family = AF_UNIX;
      address.path.copy(local.sun_path, sizeof(local.sun_path) - 1);
      return;
    }
    addrinfo hints{};
    hints.ai_flags = AI_NUMERICHOST;
    addrinfo* found = nullptr;
    if (getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found) !=
        0)
      throw std::runtime_error("not an IP address: " + address.host);
    size = found->ai_addrlen;
    std::memcpy(&storage, found->ai_addr, size);
    freeaddrinfo(found);
  }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }

  sockaddr_storage storage{};
  socklen_t size = sizeof(sockaddr_un);
};

class RealWire final : public Wire {
 public:
  explicit RealWire(net::Descriptor socket) : socket_(std::move(socket)) {
    const timeval patience{wire_patience.count(), 0};
    setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
    setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
  }

  bool write(std::string_view bytes) override {
    while (!bytes.empty()) {
      const ssize_t sent = send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (sent <= 0) return false;
      bytes.remove_prefix(static_cast<std::size_t>(sent));
    }
    return true;
  }

  bool read(std::string& into) override {
    std::array<char, 64 << 10> chunk;
    const ssize_t size = recv(socket_.get(), chunk.data(), chunk.size(), 0);
    if (size < 0 && errno == EAGAIN) throw std::runtime_error("no reply in 30 seconds");
    if (size > 0) into.append(chunk.data(), static_cast<std::size_t>(size));
    return size > 0;
  }

  bool has_input() override {
    pollfd wanted{socket_.get(), POLLIN, 0};
    return poll(&wanted, 1, 0) == 1;
  }

  void half_close() override { shutdown(socket_.get(), SHUT_WR); }

 private:
  net::Descriptor socket_;
};

class SimulatedWire final : public Wire {
 public:
  explicit SimulatedWire(std::unique_ptr<sim::Line> line) : line_(std::move(line)) {}

  bool write(std::string_view bytes) override {
    return line_->write(bytes, sim::now() + wire_patience);
  }

  bool read(std::string& into) override {
    const sim::Line::Read read = line_->read(into, sim::now() + wire_patience);
    if (read == sim::Line::Read::timed_out) throw std::runtime_error("no reply in 30 seconds");
    return read == sim::Line::Read::some;
  }

  // It lets what is on its way arrive.
  bool has_input() override {
    sim::sleep_for(std::chrono::milliseconds(1));
    return line_->socket().is_readable();
  }

  void half_close() override { line_->socket().end_writing(); }

 private:
  std::unique_ptr<sim::Line> line_;
};

}  // namespace

std::unique_ptr<Wire> Wire::to(const config::Address& address) {
  if (sim::World::current() == nullptr) return over(dial(address));
  return over(sim::Line::dial("test", address));
}

std::unique_ptr<Wire> Wire::over(std::unique_ptr<sim::Line> line) {
  return line ? std::make_unique<SimulatedWire>(std::move(line)) : nullptr;
}

std::unique_ptr<Wire> Wire::over(net::Descriptor socket) {
  return socket ? std::make_unique<RealWire>(std::move(socket)) : nullptr;
}

config::Address loopback(int port) {
  return {"127.0.0.1", static_cast<std::uint16_t>(port)};
}

net::Descriptor dial(const config::Address& address) {
  const SocketAddress target(address);
  net::Descriptor result(socket(target.get()->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (connect(result.get(), target.get(), target.size) != 0) return {};
  net::tune_tcp(result.get());
  return result;
}

net::Descriptor bind_to_loopback(int type) {
  const SocketAddress any_port(loopback(0));
  net::Descriptor result(socket(AF_INET, type | SOCK_CLOEXEC, 0));
  if (bind(result.get(), any_port.get(), any_port.size) != 0)
    throw std::runtime_error("cannot bind to loopback");
  return result;
}

net::Descriptor listen_on_loopback() {
  net::Descriptor result = bind_to_loopback(SOCK_STREAM);
  if (listen(result.get(), 128) != 0) throw std::runtime_error("cannot listen on loopback");
  return result;
}

}  // namespace nearside::test
