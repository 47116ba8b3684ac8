#include "nearside/proxy/stats.hpp"

#include <numeric>

#include <fmt/format.h>

#include "nearside/proxy/proxy.hpp"
#include "nearside/store/disk_tier.hpp"

namespace nearside::proxy {
namespace {

void add_counts(ReadCounts& sum, const ReadCounts& more) {
  sum.hits += more.hits;
  sum.bloom_hits += more.bloom_hits;
  for (std::size_t i = 0; i < sum.misses.size(); ++i) sum.misses[i] += more.misses[i];
}

}  // namespace

std::uint64_t ReadCounts::all_misses() const {
  return std::accumulate(misses.begin(), misses.end(), std::uint64_t{0});
}

ReadCounts Stats::reads() const {
  ReadCounts sum = of_past_rules;
  for (const ReadCounts& counts : by_rule) add_counts(sum, counts);
  return sum;
}

void Stats::on_new_rules(const config::Rules& before, const config::Rules& now) {
  const auto old = std::exchange(by_rule, std::vector<ReadCounts>(now.all().size()));
  for (const config::Rule& rule : before.all()) {
    const config::Rule& heir = now.match(rule.prefix);
    add_counts(heir.prefix == rule.prefix ? by_rule[now.index_of(heir)] : of_past_rules,
               old[before.index_of(rule)]);
  }
}

std::vector<Figure> list_figures(Proxy& proxy) {
  const Stats& stats = proxy.stats;
  const cache::Store& store = proxy.coherence.store();
  const upstream::Filters::Totals bloom = proxy.filters.totals();
  const bool is_bloom_ready = proxy.filters.is_on() && proxy.filters.is_ready();
  const auto queue = proxy.describe_write_queue ? proxy.describe_write_queue() : WriteQueueState();
  using enum Figure::Kind;
  // clang-format off
  return {
      {gauge, "bloom_ready", is_bloom_ready ? 1U : 0U, "1 if every primary has a bloom filter."},
      {gauge, "bloom_keys", bloom.keys, "Keys in the bloom filters."},
      {gauge, "bloom_bytes", bloom.bytes, "Size of the bloom filters."},
      {counter, "fills_declined", stats.fills_declined, "Misses that were not worth a fill."},
      {counter, "refreshes", stats.refreshes, "Hot entries fetched anew before max_age."},
      {counter, "shared_fetches", stats.shared_fetches, "Misses that joined another's fetch."},
      {counter, "barrier_waits", stats.barrier_waits, "Waits for a PING before a hit."},
      {counter, "hand_offs_held", stats.hand_offs_held, "Hand-offs that waited for other lanes."},
      {counter, "stale_replies", stats.stale_replies, "Reads answered under stale_if_error."},
      {gauge, "entries", store.size(), "Entries in the cache."},
      {gauge, "memory_bytes", store.memory(), "Memory of the cache, with its index."},
      {gauge, "max_memory_bytes", store.budget(), "The cache's budget."},
      {counter, "invalidations", stats.invalidations, "Changed keys that Redis announced."},
      {counter, "keys_purged", stats.keys_purged, "Keys that invalidations deleted from Redis."},
      {counter, "members_pruned", stats.members_pruned, "Members pruned from the tag index."},
      {counter, "region_sent", stats.region_sent, "Messages that the broker took."},
      {counter, "region_unsent", stats.region_unsent, "Invalidations that were not passed on."},
      {counter, "region_applied", stats.region_applied, "Messages from the broker, applied."},
      {counter, "region_malformed", stats.region_malformed, "Unreadable broker messages."},
      {counter, "region_skipped", stats.region_skipped, "Broker messages refused or dropped."},
      {gauge, "region_connected", stats.region_connected ? 1U : 0U, "1 while the broker is up."},
      {counter, "leases_granted", stats.leases_granted, "Leases for a missing key."},
      {counter, "early_refreshes", stats.early_refreshes, "Leases for a key that still exists."},
      {counter, "lease_waits", stats.lease_waits, "Reads that waited for another's lease."},
      {counter, "leases_refused", stats.leases_refused, "Writes refused for their lease."},
      {counter, "loads", stats.loads, "Calls of a loader."},
      {counter, "load_errors", stats.load_errors, "Calls of a loader that failed."},
      {counter, "renewals", stats.renewals, "TTLs renewed under sliding_ttl."},
      {counter, "fallback_reads", stats.fallback_reads, "Values read under fallback_prefix."},
      {counter, "disk_hits", stats.disk_hits, "Entries brought back from the disk tier."},
      {gauge, "disk_entries", proxy.disk ? proxy.disk->entries() : 0, "Entries in the disk tier."},
      {gauge, "disk_bytes", proxy.disk ? proxy.disk->bytes() : 0, "Size of the disk tier."},
      {counter, "writes_queued", stats.writes_queued, "Writes accepted for write-behind."},
      {counter, "writes_flushed", stats.writes_flushed, "Queued writes taken to Redis."},
      {gauge, "writes_waiting", queue.writes, "Keys whose queued write is not yet in Redis."},
      {gauge, "write_log_bytes", queue.log_bytes, "Size of the write log."},
      {counter, "unreadable_values", stats.unreadable_values, "Envelopes that did not open."},
      {counter, "commands", stats.commands, "Commands taken from clients."},
      {gauge, "keys_in_flight", proxy.coherence.keys_in_flight(), "Keys being written or fetched."},
      {counter, "redirects", stats.redirects, "Commands sent again after a Cluster's redirect."},
      {counter, "retries", stats.retries, "Commands sent again after a lost connection."},
      {counter, "rate_limited", stats.rate_limited, "Commands delayed by limits.upstream_rate."},
      {counter, "upstream_errors", stats.upstream_errors, "Commands that Redis did not answer."},
      {counter, "protocol_errors", stats.protocol_errors, "Requests that were not RESP."},
      {gauge, "clients", proxy.clients.size(), "Connected clients."},
      {counter, "clients_refused", stats.clients_refused, "Clients turned away at limits.clients."},
      {counter, "clients_dropped", stats.clients_dropped, "Clients that Nearside closed."},
      {gauge, "pool_lent", proxy.pool.lent(), "Dedicated connections in use."},
      {gauge, "pool_idle", proxy.pool.idle(), "Dedicated connections kept open."},
      {gauge, "pool_max", proxy.settings.upstream.pool.max, "The limit on dedicated connections."},
      {counter, "reloads", stats.reloads, "Times that new settings were applied."},
      {counter, "reload_failures", stats.reload_failures, "Times that new settings were refused."},
      {counter, "spans_dropped", stats.spans_dropped, "Spans that did not reach the collector."},
  };
  // clang-format on
}

std::string format_stats(Proxy& proxy) {
  std::string text;
  const auto line = [&](std::string_view name, auto value) {
    text += fmt::format("{}:{}\r\n", name, value);
  };
  const ReadCounts reads = proxy.stats.reads();
  line("hits", reads.hits);
  line("misses", reads.all_misses());
  for (std::size_t i = 0; i < reads.misses.size(); ++i)
    line(fmt::format("misses_{}", cache::absence_names[i]), reads.misses[i]);
  line("bloom_hits", reads.bloom_hits);
  line("evictions", proxy.coherence.store().departed(cache::Absence::evicted));
  for (const Figure& figure : list_figures(proxy)) line(figure.name, figure.value);
  line("longest_pass_us", proxy.loop.longest_pass() / std::chrono::microseconds(1));
  return text;
}

}  // namespace nearside::proxy
