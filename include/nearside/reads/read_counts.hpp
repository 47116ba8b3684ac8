// How the reads under each rule were answered.
#pragma once

#include <array>
#include <vector>

#include "nearside/cache/departures.hpp"
#include "nearside/config/rules.hpp"

namespace nearside::core {

struct ReadCounts {
  ReadCounts& operator+=(const ReadCounts& more);
  std::uint64_t all_misses() const;

  std::uint64_t hits = 0;
  std::uint64_t bloom_hits = 0;
  std::uint64_t would_hit = 0;                                      // in observe mode
  std::array<std::uint64_t, cache::absence_names.size()> misses{};  // by Absence
};

class CountsByRule {
 public:
  explicit CountsByRule(const config::Rules& rules) : by_rule_(rules.all().size()) {}

  void count_hit(std::uint16_t rule) { ++by_rule_[rule].hits; }
  void count_would_hit(std::uint16_t rule) { ++by_rule_[rule].would_hit; }
  void count_bloom_hit(std::uint16_t rule) { ++by_rule_[rule].bloom_hits; }
  void count_miss(std::uint16_t rule, cache::Absence reason) {
    ++by_rule_[rule].misses[static_cast<std::size_t>(reason)];
  }

  const ReadCounts& of(std::uint16_t rule) const { return by_rule_[rule]; }
  ReadCounts total() const;  // under all rules, past ones too
  void on_new_rules(const config::Rules& before, const config::Rules& now);

 private:
  std::vector<ReadCounts> by_rule_;
  ReadCounts of_past_rules_;
};

}  // namespace nearside::core
