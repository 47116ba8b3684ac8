#include "nearside/proxy/stats.hpp"

#include <numeric>

#include <fmt/format.h>

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

std::string format_stats(Proxy& proxy) {
  using cache::Absence;
  const Stats& stats = proxy.stats;
  const cache::Store& store = proxy.coherence.store();
  const auto missed = [&](Absence reason) {
    return stats.misses[static_cast<std::size_t>(reason)];
  };
  std::string text;
  const auto line = [&](std::string_view name, std::uint64_t value) {
    text += fmt::format("{}:{}\r\n", name, value);
  };
  line("hits", stats.hits);
  line("misses", std::accumulate(stats.misses.begin(), stats.misses.end(), std::uint64_t{0}));
  line("misses_cold", missed(Absence::cold));
  line("misses_invalidated", missed(Absence::invalidated));
  line("misses_expired", missed(Absence::expired));
  line("misses_evicted", missed(Absence::evicted));
  line("misses_barrier", missed(Absence::barrier));
  line("misses_not_cacheable", missed(Absence::not_cacheable));
  const upstream::Filters::Totals bloom = proxy.filters.totals();
  line("bloom_hits", stats.bloom_hits);
  line("bloom_ready", proxy.filters.is_on() && proxy.filters.is_ready() ? 1 : 0);
  line("bloom_keys", bloom.keys);
  line("bloom_bytes", bloom.bytes);
  line("fills_declined", stats.fills_declined);
  line("refreshes", stats.refreshes);
  line("shared_fetches", stats.shared_fetches);
  line("barrier_waits", stats.barrier_waits);
  line("stale_replies", stats.stale_replies);
  line("entries", store.size());
  line("memory_bytes", store.memory());
  line("max_memory_bytes", store.budget());
  line("evictions", store.evictions());
  line("invalidations", stats.invalidations);
  line("keys_purged", stats.keys_purged);
  line("members_pruned", stats.members_pruned);
  line("region_sent", stats.region_sent);
  line("region_unsent", stats.region_unsent);
  line("region_applied", stats.region_applied);
  line("region_malformed", stats.region_malformed);
  line("region_skipped", stats.region_skipped);
  line("region_connected", stats.region_connected ? 1 : 0);
  line("commands", stats.commands);
  line("keys_in_flight", proxy.coherence.keys_in_flight());
  line("redirects", stats.redirects);
  line("retries", stats.retries);
  line("rate_limited", stats.rate_limited);
  line("upstream_errors", stats.upstream_errors);
  line("protocol_errors", stats.protocol_errors);
  line("clients", proxy.clients.size());
  line("clients_refused", stats.clients_refused);
  line("clients_dropped", stats.clients_dropped);
  line("pool_lent", proxy.pool.lent());
  line("pool_idle", proxy.pool.idle());
  line("longest_pass_us",
       static_cast<std::uint64_t>(proxy.loop.longest_pass() / std::chrono::microseconds(1)));
  return text;
}

}  // namespace nearside::proxy
