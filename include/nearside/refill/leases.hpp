// Takes, waits for and ends leases in Redis, for CACHE.FETCH and the loader alike. Its coroutines
// throw core::JobError.
#pragma once

#include "guards.hpp"
#include "lease_scripts.hpp"
#include "nearside/invalidation/pruner.hpp"
#include "nearside/values/values.hpp"

namespace nearside::refill {

class Leases {
 public:
  Leases(core::Proxy& proxy, invalidation::Pruner& pruner, values::Values& values,
         rules::TtlPolicy& ttls);

  // Whether this process has ever asked for a lease, or had a rule that would.
  bool is_in_use() const { return is_in_use_; }
  void on_new_settings();

  // Waits while another holds the lease, until the deadline or until `caller` has left. So it never
  // finds `busy`.
  net::Async<LeaseResult> fetch(core::Job& job, LeaseRequest request, Time deadline,
                                const core::Client* caller);

  // `write` has the TTL that was asked for, if any. False if it is refused.
  net::Async<bool> commit(core::Job& job, TaggedWrite write, Life life, std::string token);

  // As end_lease(). False if the lease did not hold.
  net::Async<bool> release(core::Job& job, std::string key, std::string token,
                           std::string_view mark = "", std::int64_t mark_ms = 0,
                           std::string text = "");

 private:
  void note_use();
  net::Async<LeaseResult> try_once(core::Job& job, const LeaseRequest& request);
  net::Async<> await_change(core::Job& job, const LeaseRequest& request, const LeaseResult& found,
                            Time deadline, const core::Client* caller);
  net::Async<std::optional<Terms>> check(core::Job& job, const std::string& key,
                                         const std::string& token, std::int64_t& left_ms);

  core::Proxy& proxy_;
  invalidation::Pruner& pruner_;
  values::Values& values_;
  rules::TtlPolicy& ttls_;
  bool is_in_use_ = false;
  Counter granted_;
  Counter early_refreshes_;
  Counter waits_;
  Counter refused_;
  Guards guards_;
};

}  // namespace nearside::refill
