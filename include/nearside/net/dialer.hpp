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
  ~Dialer();

  // The lookup, and then each address, may take `timeout`.
  void start(Resolver& resolver, Duration timeout);
  void cancel();

 private:
  struct Call;

  void on_resolved();
  void on_timeout();
  void try_next(const std::string& cause);
  void finish(Socket socket, const std::string& cause);

  Loop& loop_;
  Done done_;
  std::unique_ptr<Call> call_;  // only while it dials, since connections far outlast that
};

}  // namespace nearside::net
