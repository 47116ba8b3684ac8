// Answers a cacheable read: from the cache if it may, and otherwise from Redis.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Step serve_read(Client& client, upstream::Lane& lane, const command::Call& call, bool skip_cache);
Step serve_mget(Client& client, upstream::Lane& lane, const command::Call& call);

// Whether the client's own unanswered commands keep it from using what was read before them.
inline bool must_queue_behind(const Client& client, config::Consistency level) {
  return client.has_pending(Order::bars_hits) ||
         (level == config::Consistency::strict && !client.is_idle());
}

inline Time barrier_for(const Client& client, const upstream::Lane& lane,
                        config::Consistency level) {
  return client.proxy().coherence.barrier(level, lane.scope(), client.now(), client.arrival());
}

// Parks the client until the lane is confirmed up to `barrier`.
Step wait_for_barrier(Client& client, upstream::Lane& lane, Time barrier);

// Makes the client wait for a fetch that is already in flight, if there is one that it may use.
bool join_fetch(Client& client, const upstream::Lane& lane, const command::Call& call,
                config::Consistency level);

}  // namespace nearside::proxy
