// Divides the cache by rule. Entries with the same share and priority form a partition, with an
// eviction policy of its own. This class chooses which partition gives way.
#pragma once

#include <vector>

#include <absl/container/flat_hash_map.h>

#include "nearside/cache/policy.hpp"

namespace nearside::cache {

class Partitions {
 public:
  struct Usage {
    std::size_t entries = 0;
    std::size_t bytes = 0;
  };

  Partitions(Arena& arena, const config::CacheSettings& settings, const config::Rules& rules);

  void on_insert(Entry& entry);
  void on_hit(Entry& entry) { partition_of(entry).policy->on_hit(entry); }
  void on_erase(Entry& entry);

  config::Priority priority_of(std::uint16_t rule) const { return rules_[rule].priority; }

  // Whether an entry of this cost could ever fit the rule's share.
  bool fits_share(std::uint16_t rule, std::size_t cost) const;

  // Clients claim room with LOCAL values and with priorities above the rule's. All of them together
  // get three quarters of a share, and one scope half of what the others have left of that. `whole`
  // is the cache's limits, with 0 for none.
  bool may_claim(std::uint16_t rule, Scope scope, std::size_t cost, Usage whole) const;
  // What must go for such an entry to fit its share; null if nothing must.
  Entry* victim_for_share(std::uint16_t rule, std::size_t cost);

  // What must go when the whole cache is full; null if it is empty. `rule` is the newcomer's.
  Entry* victim_for_total(std::optional<std::uint16_t> rule);

  Usage usage_of(std::uint16_t rule) const { return rules_[rule].usage; }
  std::size_t overhead() const { return overhead_; }

 private:
  static constexpr std::size_t none = SIZE_MAX;

  struct Rule {
    std::size_t share;
    config::Priority priority;
    Usage usage = {};
  };

  struct Share {
    config::Share limits;
    std::array<std::size_t, 4> partitions{none, none, none, none};  // by priority
    std::size_t bytes = 0;
    std::size_t entries = 0;
    Usage claimed = {};
    absl::flat_hash_map<Scope, Usage> claimed_by_scope = {};
  };

  struct Partition {
    std::size_t share;
    config::Priority priority;
    std::unique_ptr<Policy> policy;
    std::size_t entries = 0;
    std::size_t overhead = 0;
  };

  Partition& partition_of(const Entry& entry) {
    return partitions_[shares_[rules_[entry.rule].share].partitions[entry.priority]];
  }
  Entry& choose_victim(Partition& partition);
  void note_overhead(Partition& partition);
  void count_claim(const Entry& entry, bool is_added);

  Arena& arena_;
  config::Policy policy_;
  bool counts_entries_;
  std::vector<Rule> rules_;
  std::vector<Share> shares_;
  std::vector<Partition> partitions_;
  std::size_t overhead_ = 0;
};

}  // namespace nearside::cache
