// The stage for BLPOP and its kind, when their keys are in several slots and upstream.cross_slot
// allows that. It waits for a key to change, and then sends the client's command for that one key,
// with a short timeout. So nothing is popped that is not given to the client.
#pragma once

#include "nearside/proxy/stage.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {

class SplitPops final : public Stage {
 public:
  SplitPops(Router& router, const JobTools& tools) : router_(router), tools_(tools) {}

  Interests interest_in(const config::Rule& rule) const override;
  Step run(Client& client, const command::Call& call, Next next) override;
  bool acts_in_transaction(const command::Call& /*call*/) const override { return false; }
  bool needs_whole(const command::Call& call) const override { return hides_keys(call); }

 private:
  Router& router_;
  const JobTools& tools_;
};

}  // namespace nearside::core
