#include "nearside/reads/read_counts.hpp"

#include <numeric>
#include <utility>

namespace nearside::core {

ReadCounts& ReadCounts::operator+=(const ReadCounts& more) {
  hits += more.hits;
  bloom_hits += more.bloom_hits;
  would_hit += more.would_hit;
  for (std::size_t i = 0; i < misses.size(); ++i) misses[i] += more.misses[i];
  return *this;
}

std::uint64_t ReadCounts::all_misses() const {
  return std::accumulate(misses.begin(), misses.end(), std::uint64_t{0});
}

ReadCounts CountsByRule::total() const {
  ReadCounts sum = of_past_rules_;
  for (const ReadCounts& counts : by_rule_) sum += counts;
  return sum;
}

void CountsByRule::on_new_rules(const config::Rules& before, const config::Rules& now) {
  const auto old = std::exchange(by_rule_, std::vector<ReadCounts>(now.all().size()));
  for (const config::Rule& rule : before.all()) {
    const config::Rule& heir = now.match(rule.prefix);
    (heir.prefix == rule.prefix ? by_rule_[now.index_of(heir)] : of_past_rules_) +=
        old[before.index_of(rule)];
  }
}

}  // namespace nearside::core
