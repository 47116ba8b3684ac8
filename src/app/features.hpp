// Everything that Nearside does beyond caching and forwarding, and the order of its stages.
#pragma once

#include "nearside/durable/service.hpp"
#include "nearside/invalidation/invalidating.hpp"
#include "nearside/invalidation/tagging.hpp"
#include "nearside/proxy/slot_splitter.hpp"
#include "nearside/proxy/split_pops.hpp"
#include "nearside/refill/fetching.hpp"
#include "nearside/refill/lease_ending.hpp"
#include "nearside/refill/read_through.hpp"
#include "nearside/refill/sliding.hpp"
#include "nearside/refill/warming.hpp"
#include "nearside/rules/read_only.hpp"
#include "nearside/rules/ttl_stage.hpp"

namespace nearside::app {

class Features {
 public:
  // Throws if the write log or the disk tier is in use by another process, or cannot be opened.
  explicit Features(core::Proxy& proxy);

  void on_new_settings(const config::Settings& before, bool is_cache_new);

  const refill::Warming& warming() const { return warming_; }
  durable::Service& stored() { return stored_; }

 private:
  core::Proxy& proxy_;
  rules::ReadOnly read_only_{proxy_.router()};
  rules::TtlPolicy ttl_policy_{proxy_.settings().rules};
  rules::TtlStage ttls_{ttl_policy_};
  values::Values codecs_{proxy_};
  core::SplitPops pops_{proxy_.router(), proxy_.job_tools()};
  core::SlotSplitter splitter_{proxy_.router()};
  invalidation::Pruner pruner_{proxy_};
  invalidation::Invalidating deletes_{proxy_, pruner_};
  refill::Leases leases_{proxy_, pruner_, codecs_, ttl_policy_};
  refill::LeaseEnding lease_ending_{proxy_, leases_};
  refill::Sliding sliding_{proxy_, leases_};
  refill::Fallback fallback_{proxy_, codecs_};
  refill::ReadThrough read_through_{proxy_, leases_, fallback_, codecs_};
  refill::Fetching fetching_{proxy_, leases_, fallback_, codecs_};
  invalidation::Tagging tagging_{proxy_, pruner_, ttl_policy_,
                                 std::bind_front(&refill::Fetching::run_set, &fetching_)};
  refill::Warming warming_{proxy_};
  durable::Service stored_{proxy_, pruner_, ttl_policy_};
};

}  // namespace nearside::app
