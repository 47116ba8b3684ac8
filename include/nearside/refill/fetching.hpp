// CACHE.FETCH, CACHE.RELEASE, and CACHE.SET with LEASE.
#pragma once

#include "leases.hpp"
#include "nearside/invalidation/set_options.hpp"
#include "nearside/refill/fallback.hpp"

namespace nearside::refill {

class Fetching {
 public:
  // It adds the first two.
  Fetching(core::Proxy& proxy, Leases& leases, Fallback& fallback, const values::Values& values);

  core::Step run_set(core::Client& client, const command::Call& call,
                     invalidation::SetOptions options);

 private:
  core::Step run_fetch(core::Client& client, const command::Call& call);
  core::Step run_release(core::Client& client, const command::Call& call);
  net::Async<std::string> fetch(core::Job& job, core::Client& client, LeaseRequest request,
                                Time deadline, std::string at_hand);

  core::Proxy& proxy_;
  Leases& leases_;
  Fallback& fallback_;
  const values::Values& values_;
  core::Jobs jobs_;
};

}  // namespace nearside::refill
