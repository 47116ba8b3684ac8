// CACHE.INVALIDATE, and the stage for what follows a DEL or UNLINK under del_invalidates or
// fallback_prefix.
#pragma once

#include "nearside/invalidation/pruner.hpp"
#include "nearside/invalidation/regions.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::invalidation {

class Invalidating final : public core::Stage, private core::FollowUp {
 public:
  Invalidating(core::Proxy& proxy, Pruner& pruner);  // it adds CACHE.INVALIDATE

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;

  const Regions& regions() const { return regions_; }

 private:
  core::Step run_invalidate(core::Client& client, const command::Call& call);
  bool is_needed_for(const core::Outcome& outcome) const override;
  net::Async<> follow_up(core::Job& job, std::span<core::Outcome> outcomes) override;
  net::Async<> pass_on(core::Job& job, broker::Selector selector, const Strings& args,
                       std::string done_here);

  core::Proxy& proxy_;
  Pruner& pruner_;
  Counter purged_;
  Regions regions_;
  core::Jobs jobs_;
};

}  // namespace nearside::invalidation
