// Counters. One thread owns them, so they are plain integers.
#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "nearside/cache/departures.hpp"

namespace nearside::proxy {

class Proxy;

struct Stats {
  void count_miss(cache::Absence reason) { ++misses[static_cast<std::size_t>(reason)]; }

  std::uint64_t hits = 0;
  std::array<std::uint64_t, 6> misses{};  // by Absence
  std::uint64_t bloom_hits = 0;
  std::uint64_t fills_declined = 0;
  std::uint64_t refreshes = 0;
  std::uint64_t barrier_waits = 0;
  std::uint64_t shared_fetches = 0;
  std::uint64_t stale_replies = 0;
  std::uint64_t invalidations = 0;
  std::uint64_t commands = 0;
  std::uint64_t redirects = 0;
  std::uint64_t retries = 0;
  std::uint64_t rate_limited = 0;
  std::uint64_t upstream_errors = 0;
  std::uint64_t protocol_errors = 0;
  std::uint64_t clients_refused = 0;
  std::uint64_t clients_dropped = 0;
  std::uint64_t keys_purged = 0;
  std::uint64_t members_pruned = 0;
  std::uint64_t region_sent = 0;
  std::uint64_t region_unsent = 0;
  std::uint64_t region_applied = 0;
  std::uint64_t region_malformed = 0;
  std::uint64_t region_skipped = 0;
  bool region_connected = false;
};

// Lines of name:value, as in INFO.
std::string format_stats(Proxy& proxy);

}  // namespace nearside::proxy
