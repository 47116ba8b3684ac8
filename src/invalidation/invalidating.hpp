// CACHE.INVALIDATE, and what follows a DEL or UNLINK under del_invalidates or fallback_prefix.
#pragma once

#include "nearside/invalidation/pruner.hpp"
#include "regions.hpp"

namespace nearside::invalidation {

class Invalidating {
 public:
  Invalidating(proxy::Jobs& jobs, Pruner& pruner, Regions& regions)
      : jobs_(jobs), pruner_(pruner), regions_(regions) {}

  proxy::Step run_invalidate(proxy::Client& client, const command::Call& call);

  // For DEL and UNLINK of such keys, and for the EXEC of a transaction that holds one.
  proxy::Step run_delete(proxy::Client& client, const command::Call& call);

 private:
  void after_delete(proxy::Reply reply, std::string_view outcome, const Strings& keys);
  void after_exec(proxy::Reply reply, std::string_view outcome);

  // They give an error for the client, or nothing.
  net::Async<std::string> follow_deletion(proxy::Agent& agent, Strings keys);
  net::Async<std::string> pass_on(proxy::Agent& agent, broker::Selector selector,
                                  const Strings& args, std::string done_here);

  proxy::Jobs& jobs_;
  Pruner& pruner_;
  Regions& regions_;
};

}  // namespace nearside::invalidation
