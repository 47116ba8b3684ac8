// Makes one outgoing connection: resolves the name, then tries each address in turn.
#pragma once

#include <functional>

#include "nearside/net/resolver.hpp"

namespace nearside::net {

class Dialer {
 public:
  // Gets the socket, or no socket and the cause. It is never called from inside start().
  using Done = std::function<void(Descriptor socket, const std::string& cause)>;

  Dialer(Loop& loop, Done done);

  // The lookup, and then each address, may take `timeout`.
  void start(Resolver& resolver, Duration timeout);
  void cancel();

 private:
  void on_resolved();
  void on_writable();
  void on_timeout();
  void try_next(std::string cause);
  void finish(Descriptor socket, const std::string& cause);

  Loop& loop_;
  Done done_;
  Resolver* resolver_ = nullptr;
  Duration timeout_{};
  std::vector<SocketAddress> untried_;
  Descriptor socket_;
  Task resolved_;
  Watcher watcher_;
  Timer timer_;
};

}  // namespace nearside::net
