// Looks one address up, again for every connection, without blocking the loop.
#pragma once

#include "nearside/config/address.hpp"
#include "nearside/net/loop.hpp"

namespace nearside::net {

class Resolver {
 public:
  struct Result;  // in asio.hpp

  Resolver(Loop& loop, config::Address address);

  const config::Address& address() const { return address_; }

  // Runs `done` when result() is new. Callers share a lookup that is under way.
  void refresh(Task& done);
  const Result& result() const;

 private:
  struct State;

  Loop& loop_;
  config::Address address_;
  std::shared_ptr<State> state_;  // shared with the lookup, which may outlive the resolver
};

}  // namespace nearside::net
