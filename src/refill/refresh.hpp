// Decides when a value that still exists is to be recomputed. No I/O.
//
// What that takes is kept in the cache as a hint beside the value, and goes when the key changes.
// A wrong hint only makes a process ask Redis early or late.
#pragma once

#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/lease_scripts.hpp"

namespace nearside::refill {

struct Hint {
  Life life;
  Time not_before = long_ago;  // somebody is at it

  bool is_due(const config::Rule& rule, std::int64_t ttl_left_ms) const;
};

Hint hint_for(const config::Rule& rule, const LeaseResult& found);
void store_hint(core::Proxy& proxy, cache::Scope scope, std::string_view key, const Hint& hint);

// What a hit on a cached value calls for.
struct RefreshNeed {
  bool asks_redis = false;
  std::int64_t refresh_below_ms = -1;
};

RefreshNeed judge_hit(core::Proxy& proxy, const cache::Entry& entry, Time now);

// Spares other hits for a while, since Redis is being asked. The entry may then have moved.
void postpone_refresh(core::Proxy& proxy, const cache::Entry& entry, Time now);
void drop_hint(const core::Job& job, std::string_view key);

}  // namespace nearside::refill
