// Adds CACHE.SET, CACHE.TAG, CACHE.INVALIDATE and del_invalidates to the proxy, and runs the work
// behind them: pruning the index, and talking to other regions.
#pragma once

#include <memory>

#include "nearside/invalidation/pruner.hpp"
#include "nearside/invalidation/set_options.hpp"

namespace nearside::invalidation {

class Service {
 public:
  explicit Service(proxy::Proxy& proxy);
  ~Service();

  // For DEL and UNLINK, and for the EXEC of a transaction that holds one.
  proxy::Step run_delete(proxy::Client& client, const command::Call& call);

  void on_leased_write(LeasedWrite run);
  void around_writes(AroundWrite around);
  Pruner& pruner();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::invalidation
