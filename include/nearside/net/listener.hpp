// Accepts connections on one configured address.
#pragma once

#include <functional>
#include <list>

#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

class Listener {
 public:
  // When descriptors run out, newcomers are sent `refusal` and closed. Throws if it cannot listen.
  Listener(Loop& loop, config::Address address, std::string refusal,
           std::function<void(Descriptor)> accepted);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  // With the port that the system chose, if port 0 was asked for.
  const config::Address& address() const { return address_; }

 private:
  struct Port {
    Port(Listener& owner, Descriptor listening)
        : socket(std::move(listening)), watcher([&owner, this] { owner.accept_from(*this); }) {}
    Descriptor socket;
    Watcher watcher;
  };

  void watch_all();
  void accept_from(Port& port);
  void shed_one(Port& port);

  Loop& loop_;
  config::Address address_;
  std::string refusal_;
  std::function<void(Descriptor)> accepted_;
  std::list<Port> ports_;  // a host name may stand for several addresses
  Descriptor spare_;       // given up to accept a connection that must be refused
  Timer pause_;
};

// Sends a last word to a connection that will not be served.
void refuse(Descriptor socket, std::string_view words);

}  // namespace nearside::net
