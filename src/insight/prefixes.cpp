#include "nearside/insight/prefixes.hpp"

#include <map>
#include <utility>

#include "nearside/base/text.hpp"

namespace nearside::insight {
namespace {

using Prefix = Prefixes::Prefix;

constexpr std::size_t most_levels = 5;
constexpr std::size_t longest_prefix = 128;

// Calls `visit` with each prefix of the key, shortest first, for as long as it returns true.
template <typename Visit>
void for_each_prefix(std::string_view key, Visit visit) {
  key = key.substr(0, longest_prefix);
  for (const std::string_view separators : {":/|", "._-#"}) {
    std::size_t end = key.find_first_of(separators);
    if (end == std::string_view::npos) continue;
    for (std::size_t level = 0;
         level < most_levels && end != std::string_view::npos && visit(key.substr(0, end + 1));
         ++level)
      end = key.find_first_of(separators, end + 1);
    return;
  }
  // As in "user42". A letter or two may be the start of a random name.
  const auto letters = static_cast<std::size_t>(std::ranges::find_if(key, is_digit) - key.begin());
  visit(key.substr(0, letters >= 3 && letters < key.size() ? letters : 0));
}

// Each prefix's direct children, and under "" the shortest ones.
using Tree = std::map<std::string, std::map<std::string, EventCounts>>;

// What is to be shown in place of the prefix; nothing if it is to be shown itself.
// NOLINTNEXTLINE(misc-no-recursion): most_levels deep
std::vector<Prefix> parts_of(const Tree& tree, const std::string& name, std::uint64_t uses) {
  const auto children = tree.find(name);
  if (name.empty() || children == tree.end()) return {};
  std::vector<Prefix> parts;
  std::uint64_t covered = 0;
  for (const auto& [child, counts] : children->second) {
    if (counts.uses() < std::max<std::uint64_t>(uses / 50, 10)) continue;
    std::vector<Prefix> deeper = parts_of(tree, child, counts.uses());
    const bool is_id = std::ranges::any_of(child.substr(name.size()), is_digit);
    if (deeper.empty() && is_id) continue;
    if (deeper.empty()) deeper.push_back({child, counts});
    parts.insert(parts.end(), deeper.begin(), deeper.end());
    covered += counts.uses();
  }
  return 5 * covered >= 4 * uses && parts.size() <= 16 ? parts : std::vector<Prefix>();
}

}  // namespace

EventCounts& EventCounts::operator+=(const EventCounts& more) {
  for (std::size_t i = 0; i < counts_.size(); ++i) counts_[i] += more.counts_[i];
  return *this;
}

void EventCounts::halve(unsigned times) {
  for (std::uint64_t& count : counts_) count >>= times;
}

void Prefixes::add(Owner owner, std::string_view key, Event event, std::uint64_t times, Time now) {
  age(now);
  std::size_t parent_size = 0;
  for_each_prefix(key, [&](std::string_view prefix) {
    auto* row = table_.add(owner, prefix, times);
    if (row == nullptr) return false;
    row->facts.counts[event] += times;
    row->facts.parent_size = std::exchange(parent_size, prefix.size());
    return true;
  });
}

void Prefixes::age(Time now) {
  table_.age(now, std::chrono::minutes(5), [](auto& row, unsigned times) {
    row.weight >>= times;
    row.facts.counts.halve(times);
  });
}

std::vector<Prefix> Prefixes::top(std::size_t limit, const IsVisible& is_visible, Time now) {
  age(now);
  Tree tree;
  for (const auto* row : table_.rows(is_visible))
    tree[row->name.substr(0, row->facts.parent_size)][row->name] += row->facts.counts;

  std::vector<Prefix> shown;
  for (const auto& [name, counts] : tree[""]) {
    const std::vector<Prefix> parts = parts_of(tree, name, counts.uses());
    if (parts.empty() && counts.uses() > 0) shown.push_back({name, counts});
    shown.insert(shown.end(), parts.begin(), parts.end());
  }
  keep_heaviest(shown, limit, [](const Prefix& prefix) { return prefix.counts.uses(); });
  return shown;
}

}  // namespace nearside::insight
