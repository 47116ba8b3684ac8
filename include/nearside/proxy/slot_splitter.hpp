// The stage that splits a command whose keys are in several slots of a Cluster. The stages before
// it see the whole command, and those behind it see each part.
#pragma once

#include "nearside/cluster/cluster_routing.hpp"
#include "nearside/proxy/stage.hpp"

namespace nearside::core {

class SlotSplitter final : public Stage {
 public:
  explicit SlotSplitter(Router& router) : router_(router) {}

  Interests interest_in(const config::Rule& /*rule*/) const override {
    const bool may_be_cluster = router_.topology().is_cluster() ||
                                router_.topology().mode() == upstream::Topology::Mode::unknown;
    return may_be_cluster ? interest::reads | interest::writes | interest::deletes : 0;
  }
  bool acts_in_transaction(const command::Call& /*call*/) const override { return false; }
  bool needs_whole(const command::Call& call) const override { return call.keys.size() > 1; }

  Step run(Client& client, const command::Call& call, Next next) override {
    const upstream::Topology& topology = router_.topology();
    if (!topology.is_cluster() || !topology.is_ready() || !is_split_by_slot(router_, client, call))
      return next(call);
    return split_by_slot(router_, client, call, next);
  }

 private:
  Router& router_;
};

}  // namespace nearside::core
