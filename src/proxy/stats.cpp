// The figures of the parts that have none of their own, and CACHE.STATS.
#include <fmt/format.h>

#include "nearside/proxy/proxy.hpp"

namespace nearside::core {

void Proxy::add_gauges() {
  const auto add = [this](std::string_view name, std::string_view help, auto read) {
    gauges_.emplace_back(figures_, name, help, read);
  };
  add("entries", "Entries in the cache.", [this] { return coherence_.store().size(); });
  add("memory_bytes", "Memory of the cache, with its index.",
      [this] { return coherence_.store().memory(); });
  add("max_memory_bytes", "The cache's budget.", [this] { return coherence_.store().budget(); });
  add("keys_in_flight", "Keys being written or fetched.",
      [this] { return coherence_.keys_in_flight(); });
  add("bloom_ready", "1 if every primary has a bloom filter.",
      [this] { return filters_.is_on() && filters_.is_ready(); });
  add("bloom_keys", "Keys in the bloom filters.", [this] { return filters_.totals().keys; });
  add("bloom_bytes", "Size of the bloom filters.", [this] { return filters_.totals().bytes; });
  add("pool_lent", "Dedicated connections in use.", [this] { return pool_.lent(); });
  add("pool_idle", "Dedicated connections kept open.", [this] { return pool_.idle(); });
  add("pool_spares", "Connections kept for when Redis would not let a new one in.",
      [this] { return pool_.spares(); });
  add("pool_max", "The limit on dedicated connections.", [this] {
    return settings_.upstream.pool.max != 0 ? settings_.upstream.pool.max
                                            : settings_.limits.clients;
  });
}

std::string Proxy::format_stats() {
  std::string text;
  const auto line = [&](std::string_view name, auto value) {
    text += fmt::format("{}:{}\r\n", name, value);
  };
  const ReadCounts reads = reads_.counts().total();
  line("hits", reads.hits);
  line("misses", reads.all_misses());
  for (std::size_t i = 0; i < reads.misses.size(); ++i)
    line(fmt::format("misses_{}", cache::absence_names[i]), reads.misses[i]);
  line("bloom_hits", reads.bloom_hits);
  line("would_hit", reads.would_hit);
  line("evictions", coherence_.store().departed(cache::Absence::evicted));
  for (const Figure& figure : figures_) line(figure.name(), figure.value());
  if (const auto rates = coherence_.curve().estimate()) {
    line("hit_rate_at_half_memory", fmt::format("{:.4f}", (*rates)[0]));
    line("hit_rate_at_this_memory", fmt::format("{:.4f}", (*rates)[1]));
    line("hit_rate_at_2x_memory", fmt::format("{:.4f}", (*rates)[2]));
    line("hit_rate_at_4x_memory", fmt::format("{:.4f}", (*rates)[3]));
  }
  line("longest_pass_us", loop_.longest_pass() / std::chrono::microseconds(1));
  return text;
}

}  // namespace nearside::core
