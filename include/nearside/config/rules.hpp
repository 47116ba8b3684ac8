// How keys are treated, by prefix.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "nearside/base/clock.hpp"

namespace nearside::config {

// In order of strength.
enum class Consistency : std::uint8_t { bounded, causal, strict };

enum class ReadFrom : std::uint8_t { primary, replica };

std::string_view name_of(Consistency consistency);

struct Rule {
  std::string prefix;
  bool cache = true;
  Consistency consistency = Consistency::causal;
  Duration max_age = std::chrono::minutes(5);
  Duration not_found_ttl = std::chrono::seconds(30);
  Duration stale_if_error{};
  ReadFrom read_from = ReadFrom::primary;
};

class Rules {
 public:
  Rules() : rules_(1) {}

  // The rule with the longest prefix that `key` starts with.
  const Rule& match(std::string_view key) const;

  // The rule for exactly this prefix. A new one starts as a copy of the rule that it narrows.
  Rule& add(std::string_view prefix);

  // Longest prefix first. The last one is always "".
  const std::vector<Rule>& all() const { return rules_; }

 private:
  std::vector<Rule> rules_;
};

}  // namespace nearside::config
