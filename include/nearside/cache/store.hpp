// Holds cached replies within a memory budget. It knows nothing of Redis or of freshness.
//
// No call takes long. What would, such as dropping a million entries, takes effect at once for
// lookups, and tend() then does the work a slice at a time.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include <absl/container/btree_map.h>
#include <absl/container/flat_hash_map.h>

#include "nearside/cache/admission.hpp"
#include "nearside/cache/index.hpp"
#include "nearside/cache/loans.hpp"
#include "nearside/cache/partitions.hpp"

namespace nearside::cache {

struct Fill {
  std::string_view value;
  Time filled;
  Time expires = never;
  std::uint16_t rule = 0;
  bool is_nil = false;
  Origin origin = Origin::seen;
  bool is_expiry_exact = false;                   // if not, the key may live a good deal longer
  std::optional<config::Priority> priority = {};  // in place of the key's or the rule's
};

class Store {
 public:
  using Tally = std::array<std::uint64_t, absence_names.size()>;  // of entries that have left

  // Its tables are made for no more than `memory_limit`, whatever the settings say.
  Store(const config::CacheSettings& settings, const config::Rules& rules,
        std::size_t memory_limit = SIZE_MAX, const Tally& tally = {});

  // False, with nothing changed, if it takes a new store: its tables were sized for its first
  // budget.
  bool adopt(const config::CacheSettings& settings);

  // An entry that has not expired, or null. It stays put until the next insert() or tend().
  Entry* find(const Key& key, Time now);
  void prefetch(
      std::span<const std::uint64_t> name_hashes) const;  // what a hit or a miss will touch
  void record_hit(Entry& entry) {
    if (entry.hits != UINT16_MAX) ++entry.hits;
    if (entry.hits <= 2) admission_.on_early_hit(entry);
    partitions_.on_hit(entry);
  }

  // The entry's value, for as long as the result lives.
  SharedBytes lend(const Entry& entry) { return loans_.lend(arena_.ref_of(entry)); }
  bool is_lent(const Entry& entry) const { return loans_.is_lent(arena_.ref_of(entry)); }

  // Replaces any entry with this key. False if the new one does not fit.
  bool insert(const Key& key, const Fill& fill);

  // For the key's later entries, in place of its rule's. Old wishes give way when there are many.
  void set_priority(std::string_view name, std::optional<config::Priority> priority);

  bool has_priority(std::string_view name) const {
    return !priorities_.empty() && priorities_.contains(hash_bytes(name));
  }
  void erase(const Key& key, Absence reason);
  bool has_key(std::string_view name, std::uint64_t name_hash) {
    return index_.find_head(name, name_hash) != nullptr;
  }
  // Erases the entries for a key in Redis, in one scope or in all that are not local. False if
  // there were none.
  bool erase_key(std::string_view name, std::uint64_t name_hash, std::optional<Scope> scope,
                 Absence reason);
  // Erases everything, in one scope or in all.
  void clear(std::optional<Scope> scope);

  // Visits a slice of the entries, and erases those for which `doomed` is true. A walk starts with
  // a cursor of 0, and has ended when this returns 0.
  std::size_t walk(std::size_t cursor, Time now, const std::function<bool(const Entry&)>& doomed,
                   Absence reason);
  std::vector<const Entry*> entries_for(std::string_view name, Scope scope, Time now) const;

  // Does a slice of the work that has been put off, and a little sweeping for expired entries.
  // `is_obsolete` names more entries to sweep; request_sweep() has them all looked at soon.
  void tend(Time now, const std::function<bool(const Entry&)>& is_obsolete);
  void request_sweep() { shards_to_sweep_ = index_.shards(); }
  bool has_work() const;

  // Lowers the budget below max_memory, or raises it back.
  void set_ceiling(std::size_t bytes) {
    ceiling_ = bytes;
    budget_ = std::min(bytes, settings_.max_memory);
  }
  std::size_t budget() const { return budget_; }

  // It sees what the budget pushes out, and must not use the store.
  std::function<void(const Entry&)> on_evicted;

  Admission& admission() { return admission_; }
  const Departures& departures() const { return departures_; }
  std::size_t size() const { return index_.size(); }
  std::size_t memory() const;
  std::size_t usual_size() const {
    return arena_.used() / std::max<std::size_t>(size(), 1);
  }  // of an entry
  std::size_t footprint() const { return memory() + arena_.holes(); }
  Partitions::Usage usage_of(std::uint16_t rule) const { return partitions_.usage_of(rule); }
  const Tally& tally() const { return departed_; }
  std::uint64_t departed(Absence reason) const {
    return departed_[static_cast<std::size_t>(reason)];
  }

 private:
  bool is_cleared(const Entry& entry) const {
    return entry.filled <= last_clear_ && is_below_floor(entry);
  }
  bool is_below_floor(const Entry& entry) const;
  void raise_floor(std::uint64_t what, Time floor);
  struct Standing {
    config::Priority priority;
    bool is_claimed;
  };
  Standing standing_for(const Key& key, const Fill& fill, std::size_t cost,
                        const Entry* replaced) const;
  void make_room(std::uint16_t rule, std::size_t cost);
  std::size_t visit(Entry& first, Time now, const std::function<bool(const Entry&)>& doomed,
                    Absence reason);  // gives the number of entries
  bool is_over_limits() const;
  void evict(Entry& entry);
  void drop_cleared(Entry& entry);
  void depart(Entry& entry, Absence reason);
  void remove(Entry& entry);
  void compact(std::size_t bytes);
  std::size_t excess_holes() const;

  config::CacheSettings settings_;
  std::size_t first_budget_;
  std::size_t ceiling_ = SIZE_MAX;
  std::size_t budget_;
  Arena arena_;
  Loans loans_{arena_};
  Index index_;
  Partitions partitions_;
  Admission admission_;
  Departures departures_;
  Tally departed_;
  absl::btree_map<std::uint64_t, config::Priority> priorities_;  // by the hash of a name

  // Entries filled no later than these are as good as erased. By scope, or by the hash of a name.
  absl::flat_hash_map<std::uint64_t, Time> floors_;
  Time last_clear_ = long_ago;
  Time last_fill_ = long_ago;
  std::size_t sweep_cursor_ = 0;
  std::size_t shards_to_sweep_ = 0;
  bool has_promoted_cleared_ = false;
  std::vector<Ref> slice_;
};

}  // namespace nearside::cache
