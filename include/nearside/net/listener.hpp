// Accepts connections on one configured address, with the given socket if there is one for it.
#pragma once

#include <vector>

#include "nearside/net/socket.hpp"

namespace nearside::net {

class Listener {
 public:
  // When descriptors run out, newcomers are sent `refusal` and closed. Throws if it cannot listen.
  Listener(Loop& loop, config::Address address, std::string refusal,
           std::function<void(Socket)> accepted);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  // With the port that the system chose, if port 0 was asked for.
  const config::Address& address() const { return address_; }

  bool is_given() const { return is_given_; }

 private:
  struct Port;

  void await_callers(Port& port);
  void accept_from(Port& port);
  bool refuse_one(Port& port);

  Loop& loop_;
  config::Address address_;
  bool is_given_ = false;
  std::string refusal_;
  std::function<void(Socket)> accepted_;
  std::vector<std::shared_ptr<Port>> ports_;  // a host name may stand for several addresses
  Descriptor spare_;                          // given up to accept a connection that is refused
};

}  // namespace nearside::net
