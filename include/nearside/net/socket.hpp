// A connected TCP or Unix socket, on its way from a listener or a dialer to whoever will use it.
#pragma once

#include <string>

#include "nearside/config/address.hpp"
#include "nearside/net/descriptor.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::net {

class Socket {
 public:
  struct State;  // in asio.hpp

  Socket() = default;
  explicit Socket(std::shared_ptr<State> state) : state_(std::move(state)) {}
  Socket(Loop& loop, Descriptor connected);
  Socket(Socket&&) noexcept = default;
  Socket& operator=(Socket&& other) noexcept;
  ~Socket() { close(); }

  explicit operator bool() const { return state_ != nullptr; }
  int descriptor() const;  // -1 if there is no socket
  void close();

  // Sends a last word to a connection that will not be served, and closes it.
  void refuse(std::string_view words);

  const std::shared_ptr<State>& state() const { return state_; }

 private:
  std::shared_ptr<State> state_;
};

// Turns Nagle's delay off and keep-alive probes on. Other kinds of socket ignore it.
void tune_tcp(int socket);

config::Address local_address(int socket);
config::Address peer_address(int socket);

enum class Knock : std::uint8_t { accepted, refused, failed };
// Connects to a Unix socket and hangs up.
Knock knock(const std::string& path);

std::string describe_errno(int number);

}  // namespace nearside::net
