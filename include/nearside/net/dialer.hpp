// Makes one outgoing connection: resolves the name, then tries each address in turn.
#pragma once

#include "nearside/net/resolver.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

class Dialer {
 public:
  // Gets the socket, or no socket and the cause. It is never called from inside start().
  using Done = std::function<void(Socket socket, const std::string& cause)>;

  Dialer(Loop& loop, Done done);
  Dialer(const Dialer&) = delete;
  Dialer& operator=(const Dialer&) = delete;
  ~Dialer() { cancel(); }

  // The lookup, and then each address, may take `timeout`.
  void start(Resolver& resolver, Duration timeout);
  void cancel();

 private:
  struct Attempt;

  void on_resolved();
  void on_timeout();
  void try_next(const std::string& cause);
  void finish(Socket socket, const std::string& cause);

  Loop& loop_;
  Done done_;
  Resolver* resolver_ = nullptr;
  Duration timeout_{};
  std::shared_ptr<const Resolver::Result> found_;
  std::size_t tried_ = 0;
  std::shared_ptr<Attempt> attempt_;
  Task resolved_;
  Timer timer_;
};

}  // namespace nearside::net
