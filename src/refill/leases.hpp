// Takes, waits for and ends leases in Redis, for CACHE.FETCH and the loader alike. Its coroutines
// throw proxy::JobError.
#pragma once

#include "guards.hpp"
#include "lease_scripts.hpp"
#include "nearside/invalidation/pruner.hpp"

namespace nearside::refill {

class Leases {
 public:
  Leases(proxy::Proxy& proxy, invalidation::Pruner& pruner)
      : proxy_(proxy), pruner_(pruner), guards_(proxy) {}

  // Waits while another holds the lease, until the deadline or until `caller` has left. So it never
  // finds `busy`.
  net::Async<Finding> fetch(proxy::Agent& agent, Ask ask, Time deadline,
                            const proxy::Client* caller);

  // `write` has the TTL that was asked for, if any. False if it is refused.
  net::Async<bool> commit(proxy::Agent& agent, TaggedWrite write, Life life, std::string token);

  // As end_lease(). False if the lease did not hold.
  net::Async<bool> release(proxy::Agent& agent, std::string key, std::string token,
                           std::string_view mark = "", std::int64_t mark_ms = 0,
                           std::string text = "");

 private:
  net::Async<Finding> try_once(proxy::Agent& agent, const Ask& ask);
  net::Async<> await_change(proxy::Agent& agent, const Ask& ask, const Finding& found,
                            Time deadline, const proxy::Client* caller);
  net::Async<std::optional<Terms>> check(proxy::Agent& agent, const std::string& key,
                                         const std::string& token, std::int64_t& left_ms);

  proxy::Proxy& proxy_;
  invalidation::Pruner& pruner_;
  Guards guards_;
};

}  // namespace nearside::refill
