// fallback_prefix: reads a key's older name, and keeps that from outliving the key. As a stage it
// follows the writes of such keys.
#pragma once

#include "nearside/refill/lease_scripts.hpp"
#include "nearside/values/values.hpp"

namespace nearside::refill {

class Fallback final : public core::Stage, private core::FollowUp {
 public:
  Fallback(core::Proxy& proxy, values::Values& values)
      : rules_(proxy.settings().rules),
        values_(values),
        reads_(proxy.figures(), "fallback_reads", "Values read under fallback_prefix.") {}

  core::Interests interest_in(const config::Rule& rule) const override;
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;
  bool needs_whole(const command::Call& call) const override { return hides_keys(call); }

  // The value under the older name, for a key that is missing.
  net::Async<std::optional<std::string>> read_older(core::Job& job, const std::string& key);
  // The same for a key that may not be: nothing if it exists.
  net::Async<std::optional<std::string>> read_if_missing(core::Job& job, const std::string& key);

 private:
  bool is_needed_for(const core::Outcome& outcome) const override;
  net::Async<> follow_up(core::Job& job, std::span<core::Outcome> outcomes) override;

  const config::Rules& rules_;
  values::Values& values_;
  Counter reads_;
};

// After a write. The older name gets no longer to live than the key has; with `may_have_deleted`,
// it goes if the key is gone.
net::Async<> limit_older(core::Job& job, const Strings& keys, bool may_have_deleted);

}  // namespace nearside::refill
