// Decides what may enter the cache and what may leave it as a hit. It has no sockets, and time is
// an argument. docs/consistency.md gives the reasoning.
#pragma once

#include <absl/container/flat_hash_map.h>

#include "nearside/cache/barrier.hpp"
#include "nearside/cache/store.hpp"

namespace nearside::store {
class DiskTier;
}

namespace nearside::proxy {

class Coherence {
 public:
  explicit Coherence(const config::Settings& settings)
      : settings_(settings), store_(std::in_place, settings.cache, settings.rules) {}

  cache::Store& store() { return *store_; }
  // What is said to the store about keys and scopes is said to it too.
  void use_disk(store::DiskTier& tier);
  store::DiskTier* disk() const { return disk_; }
  const config::Rules& rules() const { return settings_.rules; }

  const config::Rule& rule_of(const cache::Entry& entry) const { return rules().all()[entry.rule]; }

  // From this time on, an entry may only be served stale.
  Time too_old(const cache::Entry& entry) const {
    const config::Rule& rule = rule_of(entry);
    return entry.filled +
           (entry.is_nil ? std::min(rule.max_age, rule.not_found_ttl) : rule.max_age);
  }

  // An entry may be served only if its lane is confirmed up to this time. `arrival` is when the
  // read came in; no level asks for more than that.
  Time barrier(config::Consistency level, cache::Scope lane, const cache::Barrier& opaque_writes,
               Time now, Time arrival) const {
    if (level == config::Consistency::strict) return arrival;
    Time needed =
        std::max({now - settings_.cache.max_staleness, opaque_writes.for_lane(lane), synced});
    if (level == config::Consistency::causal) needed = std::max(needed, hand_offs.for_lane(lane));
    return std::min(needed, arrival);
  }

  cache::Barrier hand_offs;
  Time synced = long_ago;  // the latest CACHE.SYNC

  // What Redis announces. A key goes from all scopes, so that none can serve it stale.
  void invalidate(std::string_view name);
  void invalidate_all(cache::Scope lane);

  // For a change that Redis does not announce. It also spoils every fetch in flight.
  void clear();
  void start_afresh();  // the same, with a new store at the old one's address

  // Between these two calls the key has no entry and gets none, in any scope.
  void begin_write(std::string_view name, std::uint64_t name_hash);
  void end_write(std::uint64_t name_hash);
  bool is_being_written(std::uint64_t name_hash) const;

  void for_each_write(const std::function<void(std::uint64_t name_hash)>& visit) const;
  std::size_t keys_in_flight() const { return activity_.size(); }

 private:
  friend class PendingFill;

  // What is going on with one key. Keys whose hashes collide merely disturb each other.
  struct Activity {
    std::uint32_t writes = 0;
    std::uint32_t fetches = 0;
    std::uint64_t written = 0;    // the latest own write began, as a value of events_
    std::uint64_t announced = 0;  // the latest invalidation came
  };

  void release(std::uint64_t name_hash, std::uint32_t Activity::* count);

  const config::Settings& settings_;
  store::DiskTier* disk_ = nullptr;
  std::optional<cache::Store> store_;  // never empty
  absl::flat_hash_map<std::uint64_t, Activity> activity_;
  std::uint64_t events_ = 0;
  std::uint64_t cleared_ = 0;
  std::uint64_t announced_all_ = 0;
};

}  // namespace nearside::proxy
