// CACHE.SET and CACHE.TAG.
#pragma once

#include "nearside/invalidation/pruner.hpp"
#include "nearside/invalidation/set_options.hpp"

namespace nearside::invalidation {

class Tagging {
 public:
  Tagging(proxy::Jobs& jobs, Pruner& pruner) : jobs_(jobs), pruner_(pruner) {}

  proxy::Step run_set(proxy::Client& client, const command::Call& call);
  proxy::Step run_tag(proxy::Client& client, const command::Call& call);

  LeasedWrite run_leased;
  AroundWrite around;

 private:
  proxy::Step write(proxy::Client& client, const command::Call& call, SetOptions options);
  proxy::Step write_tagged(proxy::Client& client, const command::Call& call, TaggedWrite write);
  proxy::Step start_on_cluster(proxy::Client& client, const command::Call& call,
                               proxy::Jobs::Answer work);

  proxy::Jobs& jobs_;
  Pruner& pruner_;
};

}  // namespace nearside::invalidation
