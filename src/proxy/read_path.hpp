// Answers a cacheable read: from the cache if it may, and otherwise from Redis.
#pragma once

#include "lookup.hpp"
#include "routing.hpp"

namespace nearside::proxy {

Step serve_read(Client& client, const Way& way, const command::Call& call,
                const ReadOptions& options);

// For keys that share a slot.
Step serve_mget(Client& client, const Way& way, const command::Call& call,
                const ReadOptions& options);
// For keys in any slots. Nothing unless all are cached.
std::optional<Step> serve_cached_mget(Client& client, const command::Call& call);

// Whether the client's own unanswered commands keep it from using what was read before them.
inline bool must_queue_behind(const Client& client, config::Consistency level) {
  return client.sequence().has(Order::bars_hits) ||
         (level == config::Consistency::strict && !client.is_idle());
}

// Whether all that was found may be served, now or after a wait for its lane.
inline bool is_usable(const Client& client, const Lookup& lookup) {
  const upstream::Lane* lagging = lookup.lagging_lane();
  return !must_queue_behind(client, lookup.level()) &&
         (lagging == nullptr ||
          (lagging->node().is_available() && !lagging->node().timed_out_since(long_ago)));
}

inline void count_hit(Proxy& proxy, cache::Entry& entry) {
  ++proxy.stats.by_rule[entry.rule].hits;
  proxy.coherence.store().record_hit(entry);
}

// Parks the client until the lagging lane has caught up.
Step wait_for_barrier(Client& client, const Lookup& lookup);

// Whether the miss is worth a fill.
std::optional<cache::Origin> admit_fill(Proxy& proxy, const cache::Key& key, bool is_first = true);

// An entry that is read again and again is fetched anew in the last fifth of its max_age, so that
// its readers see no miss.
inline bool is_due_for_refresh(const Proxy& proxy, const cache::Entry& entry, Time now) {
  const Time too_old = proxy.coherence.too_old(entry);
  return 4 * (too_old - now) < now - entry.filled && entry.hits >= 2 && !entry.is_refreshing &&
         too_old < entry.expires();
}
bool begin_refresh(Client& client, const Way& way, cache::Entry& entry);  // false if not now

// A fetch already in flight that the client may wait for, or null.
Fetch* find_fetch(Client& client, const upstream::Lane& lane, const command::Call& call,
                  config::Consistency level);

}  // namespace nearside::proxy
