// Looks one address up, again for every connection, without blocking the loop.
#pragma once

#include <memory>

#include "nearside/net/loop.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

class Resolver {
 public:
  Resolver(Loop& loop, config::Address address);

  const config::Address& address() const { return address_; }

  // Runs `done` when result() is new. Callers share a lookup, so at most one thread is at work.
  void refresh(Task& done);
  const Resolved& result() const { return result_; }

 private:
  struct Lookup;

  void start_lookup();
  void finish_lookup();

  Loop& loop_;
  config::Address address_;
  Resolved result_;
  bool is_name_;
  std::shared_ptr<Lookup> lookup_;  // shared with its thread, which may outlive the resolver
  Watcher watcher_;
  WaitList waiting_;
};

}  // namespace nearside::net
