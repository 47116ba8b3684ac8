#include "nearside/cache/partitions.hpp"

namespace nearside::cache {
namespace {

// An entry's part of the index and the policy's tables, on average.
constexpr std::size_t entry_overhead = 16;

}  // namespace

Partitions::Partitions(Arena& arena, const config::CacheSettings& settings,
                       const config::Rules& rules)
    : arena_(arena), policy_(settings.policy), counts_entries_(settings.max_entries != 0) {
  for (const config::Rule& rule : rules.all()) {
    const config::Share limits = rule.share.is_set() ? rule.share : config::Share();
    const auto share = static_cast<std::size_t>(std::ranges::find(shares_, limits, &Share::limits) -
                                                shares_.begin());
    if (share == shares_.size()) shares_.push_back({limits});
    rules_.push_back({share, rule.priority});
  }
}

void Partitions::on_insert(Entry& entry) {
  const std::size_t share = rules_[entry.rule].share;
  if (std::size_t& place = shares_[share].partitions[entry.priority]; place == none) {
    place = partitions_.size();
    const bool weighs_size = !counts_entries_ && shares_[share].limits.max_entries == 0;
    partitions_.push_back({share, static_cast<config::Priority>(entry.priority),
                           make_policy(policy_, arena_, weighs_size)});
  }
  Partition& partition = partition_of(entry);
  partition.policy->on_insert(entry);
  if (entry.is_claimed()) count_claim(entry, true);
  note_overhead(partition);
  ++rules_[entry.rule].usage.entries;
  rules_[entry.rule].usage.bytes += Arena::cost(entry.size()) + entry_overhead;
  ++partition.entries;
  ++shares_[partition.share].entries;
  shares_[partition.share].bytes += Arena::cost(entry.size()) + entry_overhead;
}

void Partitions::on_erase(Entry& entry) {
  Partition& partition = partition_of(entry);
  partition.policy->on_erase(entry);
  if (entry.is_claimed()) count_claim(entry, false);
  --rules_[entry.rule].usage.entries;
  rules_[entry.rule].usage.bytes -= Arena::cost(entry.size()) + entry_overhead;
  --partition.entries;
  --shares_[partition.share].entries;
  shares_[partition.share].bytes -= Arena::cost(entry.size()) + entry_overhead;
}

bool Partitions::fits_share(std::uint16_t rule, std::size_t cost) const {
  const std::size_t limit = shares_[rules_[rule].share].limits.max_memory;
  return limit == 0 || cost + entry_overhead <= limit;
}

void Partitions::count_claim(const Entry& entry, bool is_added) {
  Share& share = shares_[rules_[entry.rule].share];
  Usage& own = share.claimed_by_scope[entry.scope()];
  const std::size_t bytes = Arena::cost(entry.size()) + entry_overhead;
  for (Usage* usage : {&share.claimed, &own}) {
    *usage = is_added ? Usage{usage->entries + 1, usage->bytes + bytes}
                      : Usage{usage->entries - 1, usage->bytes - bytes};
  }
  if (own.entries == 0) share.claimed_by_scope.erase(entry.scope());
}

bool Partitions::may_claim(std::uint16_t rule, Scope scope, std::size_t cost, Usage whole) const {
  const Share& share = shares_[rules_[rule].share];
  for (const Share& other : shares_) whole.bytes -= std::min(whole.bytes, other.limits.max_memory);
  const std::size_t bytes = share.limits.max_memory != 0 ? share.limits.max_memory : whole.bytes;
  const std::size_t entries =
      share.limits.max_entries != 0 ? share.limits.max_entries : whole.entries;
  const auto found = share.claimed_by_scope.find(scope);
  const Usage own = found != share.claimed_by_scope.end() ? found->second : Usage();
  return share.claimed.bytes + own.bytes + cost <= bytes / 4 * 3 &&
         (entries == 0 || share.claimed.entries + own.entries < entries * 3 / 4);
}

Entry* Partitions::victim_for_share(std::uint16_t rule, std::size_t cost) {
  const std::size_t index = rules_[rule].share;
  const Share& share = shares_[index];
  const config::Share& limits = share.limits;
  const bool is_over =
      (limits.max_memory != 0 && share.bytes + cost + entry_overhead > limits.max_memory) ||
      (limits.max_entries != 0 && share.entries >= limits.max_entries);
  if (!is_over) return nullptr;
  Partition* lowest = nullptr;
  for (Partition& partition : partitions_) {
    if (partition.share != index || partition.entries == 0) continue;
    if (lowest == nullptr || partition.priority < lowest->priority) lowest = &partition;
  }
  return lowest == nullptr ? nullptr : &choose_victim(*lowest);
}

// docs/cache.md gives the order. A share of bytes is reserved: its owner, being under its cap here,
// takes room from all that has no such share before it evicts its own.
Entry* Partitions::victim_for_total(std::optional<std::uint16_t> rule) {
  const auto stage = [&](const Partition& partition) {
    const config::Share& limits = shares_[partition.share].limits;
    const bool is_critical = partition.priority == config::Priority::critical;
    const bool is_own = !rule || rules_[*rule].share == partition.share;
    if (partition.entries == 0) return 6;
    if (!limits.is_set()) return is_critical ? 2 : 0;
    if (limits.max_memory == 0) return is_own ? (is_critical ? 2 : 1) : 3;
    if (!rule) return is_critical ? 2 : 1;
    return is_own ? 4 : 5;
  };
  const auto rank = [&](const Partition& partition) {
    return std::pair(stage(partition), partition.priority);
  };
  const auto first = std::ranges::min_element(partitions_, {}, rank);
  return first == partitions_.end() || first->entries == 0 ? nullptr : &choose_victim(*first);
}

Entry& Partitions::choose_victim(Partition& partition) {
  Entry& victim = partition.policy->choose_victim();
  note_overhead(partition);
  return victim;
}

void Partitions::note_overhead(Partition& partition) {
  overhead_ -= std::exchange(partition.overhead, partition.policy->overhead());
  overhead_ += partition.overhead;
}

}  // namespace nearside::cache
