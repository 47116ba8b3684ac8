// Looks one address up, again for every connection, without blocking the loop.
#pragma once

#include "nearside/net/runtime.hpp"

namespace nearside::net {

bool is_host_name(const config::Address& address);

class Resolver {
 public:
  Resolver(Loop& loop, config::Address address);

  const config::Address& address() const { return address_; }

  // Runs `done` when result() is new. Callers share a lookup that is under way.
  void refresh(Task& done);
  const Found& result() const { return state_->result; }

 private:
  struct State {
    Found result;
    bool is_looking = false;
    WaitList waiting;
  };

  Loop& loop_;
  config::Address address_;
  std::shared_ptr<State> state_;  // shared with the lookup, which may outlive the resolver
};

}  // namespace nearside::net
