#include "nearside/config/rules.hpp"

#include <algorithm>

namespace nearside::config {

std::optional<std::string> Rule::older_name(std::string_view key) const {
  if (!fallback) return std::nullopt;
  return fallback->older + std::string(key.substr(fallback->prefix.size()));
}

bool Rule::has_same_entries(const Rule& other) const {
  return prefix == other.prefix && cache == other.cache && share == other.share &&
         priority == other.priority && has_codec() == other.has_codec() &&
         persist == other.persist && needs_tracking() == other.needs_tracking();
}

const Rule& Rules::match(std::string_view key) const {
  return *std::ranges::find_if(rules_,
                               [&](const Rule& rule) { return key.starts_with(rule.prefix); });
}

Rule& Rules::add(std::string_view prefix) {
  const auto same = std::ranges::find(rules_, prefix, &Rule::prefix);
  if (same != rules_.end()) return *same;
  Rule rule = match(prefix);
  rule.prefix = prefix;
  const auto shorter = std::ranges::find_if(
      rules_, [&](const Rule& other) { return other.prefix.size() < prefix.size(); });
  return *rules_.insert(shorter, std::move(rule));
}

void Rules::limit_mode(Mode limit) {
  mode_limit_ = limit;
  for (Rule& rule : rules_) rule.mode_in_force = std::max(rule.mode, limit);
  const auto [boldest, most_cautious] =
      std::ranges::minmax_element(rules_, {}, &Rule::mode_in_force);
  boldest_ = boldest->mode_in_force;
  most_cautious_ = most_cautious->mode_in_force;
}

}  // namespace nearside::config
