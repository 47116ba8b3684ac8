// Counters. One thread owns them, so they are plain integers.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "nearside/base/histogram.hpp"
#include "nearside/cache/departures.hpp"
#include "nearside/config/rules.hpp"

namespace nearside::proxy {

class Proxy;

struct ReadCounts {
  std::uint64_t all_misses() const;

  std::uint64_t hits = 0;
  std::uint64_t bloom_hits = 0;
  std::array<std::uint64_t, cache::absence_names.size()> misses{};  // by Absence
};

struct Stats {
  void count_miss(std::uint16_t rule, cache::Absence reason) {
    ++by_rule[rule].misses[static_cast<std::size_t>(reason)];
  }
  ReadCounts reads() const;  // under all rules, past ones too
  void on_new_rules(const config::Rules& before, const config::Rules& now);

  std::vector<ReadCounts> by_rule;
  ReadCounts of_past_rules;

  // From a command's arrival until its reply is ready. Blocking commands are left out.
  Histogram local_latency;
  Histogram forwarded_latency;

  std::uint64_t fills_declined = 0;
  std::uint64_t refreshes = 0;
  std::uint64_t barrier_waits = 0;
  std::uint64_t hand_offs_held = 0;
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
  std::uint64_t leases_granted = 0;
  std::uint64_t lease_waits = 0;
  std::uint64_t leases_refused = 0;
  std::uint64_t early_refreshes = 0;
  std::uint64_t loads = 0;
  std::uint64_t load_errors = 0;
  std::uint64_t renewals = 0;
  std::uint64_t fallback_reads = 0;
  std::uint64_t disk_hits = 0;
  std::uint64_t writes_queued = 0;
  std::uint64_t writes_flushed = 0;
  std::uint64_t unreadable_values = 0;
  std::uint64_t reloads = 0;
  std::uint64_t reload_failures = 0;
  std::uint64_t spans_dropped = 0;
};

// A number without labels. It is a line of CACHE.STATS, and a metric.
struct Figure {
  enum class Kind : std::uint8_t { counter, gauge };

  Kind kind;
  std::string_view name;
  std::uint64_t value;
  std::string_view help;
};

std::vector<Figure> list_figures(Proxy& proxy);

// Lines of name:value, as in INFO.
std::string format_stats(Proxy& proxy);

}  // namespace nearside::proxy
