// CACHE.SET and CACHE.TAG.
#pragma once

#include "nearside/invalidation/pruner.hpp"
#include "nearside/invalidation/set_options.hpp"

namespace nearside::invalidation {

class Tagging {
 public:
  using LeasedWrite = std::function<core::Step(core::Client&, const command::Call&, SetOptions)>;

  // It adds the two commands. `run_leased` takes over a CACHE.SET that has a LEASE.
  Tagging(core::Proxy& proxy, Pruner& pruner, rules::TtlPolicy& ttls, LeasedWrite run_leased);

 private:
  core::Step run_set(core::Client& client, const command::Call& call);
  core::Step run_tag(core::Client& client, const command::Call& call);
  core::Step write(core::Client& client, const command::Call& call, SetOptions options);
  core::Step write_tagged(core::Client& client, const command::Call& call, TaggedWrite write);
  core::Step start_on_cluster(core::Client& client, const command::Call& call,
                              core::Jobs::Answer work);

  core::Proxy& proxy_;
  Pruner& pruner_;
  rules::TtlPolicy& ttls_;
  LeasedWrite run_leased_;
  core::Jobs jobs_;
};

}  // namespace nearside::invalidation
