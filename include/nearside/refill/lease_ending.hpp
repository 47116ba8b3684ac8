// The stage that ends a key's lease when the key is deleted. Redis does not announce the DEL of a
// missing key, and a key that is being loaded is missing. A write likewise takes away the copy that
// a loader keeps for stale_if_error.
#pragma once

#include "nearside/refill/leases.hpp"

namespace nearside::refill {

class LeaseEnding final : public core::Stage, private core::FollowUp {
 public:
  LeaseEnding(core::Proxy& proxy, const Leases& leases)
      : proxy_(proxy), leases_(leases), jobs_(proxy.job_tools()) {}

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool needs_whole(const command::Call& call) const override { return hides_keys(call); }

 private:
  bool is_needed_for(const core::Outcome& outcome) const override;
  net::Async<> follow_up(core::Job& job, std::span<core::Outcome> outcomes) override;

  core::Proxy& proxy_;
  const Leases& leases_;
  core::Jobs jobs_;
};

}  // namespace nearside::refill
