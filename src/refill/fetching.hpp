// CACHE.FETCH, CACHE.RELEASE, and CACHE.SET with LEASE.
#pragma once

#include "leases.hpp"
#include "nearside/invalidation/set_options.hpp"

namespace nearside::refill {

class Fetching {
 public:
  Fetching(proxy::Jobs& jobs, Leases& leases) : jobs_(jobs), leases_(leases) {}

  proxy::Step run_fetch(proxy::Client& client, const command::Call& call);
  proxy::Step run_release(proxy::Client& client, const command::Call& call);
  proxy::Step run_set(proxy::Client& client, const command::Call& call,
                      invalidation::SetOptions options);

 private:
  net::Async<std::string> fetch(proxy::Agent& agent, proxy::Client& client, Ask ask, Time deadline,
                                std::string at_hand);

  proxy::Jobs& jobs_;
  Leases& leases_;
};

}  // namespace nearside::refill
