// Decides what may enter the cache and what may leave it as a hit. It has no sockets, and time is
// an argument. docs/consistency.md gives the reasoning.
#pragma once

#include <absl/container/flat_hash_map.h>

#include "nearside/cache/barrier.hpp"
#include "nearside/cache/store.hpp"
#include "nearside/coherence/lower_tier.hpp"
#include "nearside/insight/hit_curve.hpp"

namespace nearside::core {

class Coherence {
 public:
  explicit Coherence(const config::Settings& settings, std::size_t memory_limit = SIZE_MAX)
      : settings_(settings), store_(std::in_place, settings.cache, settings.rules, memory_limit) {}

  cache::Store& store() { return *store_; }
  const cache::Store& store() const { return *store_; }
  insight::HitCurve& curve() { return curve_; }
  // The lower tier drops every key and scope that the store drops. It may be null.
  void set_lower_tier(LowerTier* tier);
  LowerTier* lower_tier() const { return lower_tier_; }
  Duration max_staleness() const { return settings_.cache.max_staleness; }
  const config::Rules& rules() const { return settings_.rules; }

  const config::Rule& rule_of(const cache::Entry& entry) const { return rules().all()[entry.rule]; }

  // From this time on, an entry may only be served stale.
  Time too_old(const cache::Entry& entry) const {
    return entry.filled + rule_of(entry).life_of(entry.is_nil);
  }

  // An entry may be served only if its lane is confirmed up to this time. `arrival` is when the
  // read came in; no level asks for more than that.
  Time barrier(config::Consistency level, cache::Scope lane, const cache::Barrier& opaque_writes,
               Time now, Time arrival) const {
    if (level == config::Consistency::strict) return arrival;
    Time needed =
        std::max({now - settings_.cache.max_staleness, opaque_writes.for_lane(lane), synced_});
    if (level == config::Consistency::causal) needed = std::max(needed, hand_offs_.for_lane(lane));
    return std::min(needed, arrival);
  }

  // The same for the slot's owner having said that it still is. No lane's wire brings that news.
  Time slot_barrier(config::Consistency level, Time arrival) const {
    if (level == config::Consistency::strict) return arrival;
    const Time hand_off =
        level == config::Consistency::causal ? hand_offs_.for_lane(cache::any_lane) : long_ago;
    return std::min(std::max(synced_, hand_off), arrival);
  }

  void note_hand_off(Time when, cache::Scope source) { hand_offs_.raise(when, source); }
  void sync(Time now) { synced_ = now; }  // for CACHE.SYNC
  Time synced() const { return synced_; }

  // What Redis announces. A key goes from all scopes, so that none can serve it stale.
  void invalidate(std::string_view name);
  void invalidate_all(cache::Scope lane);

  // For a change that Redis does not announce. It also spoils every fetch in flight.
  void clear();
  void spoil_fetches() { cleared_ = ++events_; }
  // The same, with a new store at the old one's address.
  void start_afresh(std::size_t memory_limit);

  // Between these two calls the key has no entry and gets none, in any scope.
  void begin_write(std::string_view name, std::uint64_t name_hash);
  // The same, but it leaves the entries in memory to the caller.
  void claim(std::uint64_t name_hash);
  void end_write(std::uint64_t name_hash);
  // The same for a write that has been accepted, but will be sent later.
  void hold(std::string_view name);
  void release(std::string_view name);
  // The same for all keys at once.
  void begin_write_of_all();
  void end_write_of_all() { --writes_of_all_; }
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

  void erase(std::string_view name, std::uint64_t name_hash);
  void count_down(std::uint64_t name_hash, std::uint32_t Activity::* count);

  const config::Settings& settings_;
  LowerTier* lower_tier_ = nullptr;
  cache::Barrier hand_offs_;
  Time synced_ = long_ago;
  std::optional<cache::Store> store_;  // never empty
  insight::HitCurve curve_{settings_.cache, *store_};
  absl::flat_hash_map<std::uint64_t, Activity> activity_;
  absl::flat_hash_map<std::uint64_t, std::uint32_t> holds_;  // by the hash of a name
  std::size_t writes_of_all_ = 0;
  std::uint64_t events_ = 0;
  std::uint64_t cleared_ = 0;
  std::uint64_t announced_all_ = 0;
};

}  // namespace nearside::core
