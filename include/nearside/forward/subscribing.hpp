// Keeps a PUBLISH from overtaking a SUBSCRIBE that came first, and is still on its way to Redis on
// a connection of its own.
#pragma once

#include <map>

#include "nearside/client/client.hpp"
#include "nearside/command/call.hpp"

namespace nearside::core {

class Subscribing {
 public:
  explicit Subscribing(net::Loop& loop) : loop_(loop) {}

  std::uint64_t add(std::string_view request, const Client* client);
  void remove(std::uint64_t number);

  // If so, the client is woken when that may have changed.
  bool holds_back(Client& client, const command::Call& call) {
    return !under_way_.empty() && must_wait(client, call);
  }

 private:
  struct Subscription {
    std::string request;
    const Client* client;
    Time deadline;  // a subscriber whose connection is stuck holds nobody up for long
  };

  bool must_wait(Client& client, const command::Call& call);

  net::Loop& loop_;
  std::map<std::uint64_t, Subscription> under_way_;
  std::uint64_t newest_ = 0;
  net::WaitList waiting_;
};

}  // namespace nearside::core
