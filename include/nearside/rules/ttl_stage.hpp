// The stage for ttl, ttl_jitter, sliding_ttl and adaptive_ttl. It gives a write its TTL.
#pragma once

#include "nearside/proxy/stage.hpp"
#include "nearside/rules/ttl_policy.hpp"

namespace nearside::rules {

class TtlStage final : public core::Stage {
 public:
  explicit TtlStage(TtlPolicy& policy) : policy_(policy) {}

  core::Interests interest_in(const config::Rule& rule) const override {
    const bool sets_ttls = rule.ttl > Duration::zero() || rule.ttl_jitter > 0 ||
                           rule.sliding_ttl > Duration::zero() || rule.adaptive_ttl;
    return sets_ttls ? core::interest::writes : 0;
  }

  // A TTL can be added behind a value that streams through, but options behind it cannot be read.
  // Two or more are taken to give a TTL, rather than refuse the write.
  bool needs_whole(const command::Call& call) const override {
    const resp::Unfinished& rest = *call.unfinished;
    if (call.kind != command::Kind::set) return hides_keys(call) || call.spec->name == "mset";
    return rest.known != 2 || rest.missing == 2 || (rest.missing > 2 && rest.fits_memory);
  }

  core::Step run(core::Client& /*client*/, const command::Call& call, core::Next next) override {
    const std::string request = policy_.rewrite(call.args);
    if (request.empty()) return next(call);
    // An MSET has become a script, but one that is known to do no more than the MSET would.
    const auto args = resp::split_request(request);
    command::Call rewritten = command::classify(args, request);
    rewritten.flags = call.flags;
    rewritten.shape = call.shape;
    rewritten.unfinished = call.unfinished;
    return next(rewritten);
  }

 private:
  TtlPolicy& policy_;
};

}  // namespace nearside::rules
