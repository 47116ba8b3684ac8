// Holds cached replies within a memory budget. It knows nothing of Redis or of freshness.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "nearside/cache/departures.hpp"
#include "nearside/cache/index.hpp"
#include "nearside/cache/policy.hpp"

namespace nearside::cache {

class Store {
 public:
  explicit Store(const config::CacheSettings& settings);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;
  ~Store();

  // An entry that has not expired, or null. It is valid until the store next changes.
  Entry* find(const Key& key, Time now);
  void prefetch(std::span<const std::uint64_t> name_hashes) const { index_.prefetch(name_hashes); }
  void record_hit(Entry& entry);

  // Replaces any entry with this key. Null if the new one does not fit.
  Entry* insert(const Key& key, std::string_view value, Time filled, Time expires);

  void erase(const Key& key, Absence reason);
  // Erases the entries for a key in Redis, in one scope or in all. Returns how many went.
  std::size_t erase_key(std::string_view name, std::uint64_t name_hash, std::optional<Scope> scope,
                        Absence reason);
  std::size_t erase_if(const std::function<bool(const Entry&)>& doomed, Absence reason);

  std::vector<const Entry*> entries_for(std::string_view name, Scope scope, Time now) const;

  Departures& departures() { return departures_; }
  std::size_t size() const { return index_.size(); }
  std::size_t memory() const;
  std::uint64_t evictions() const { return evictions_; }

 private:
  void erase(Entry& entry);
  bool over_budget(std::size_t more_entries, std::size_t more_bytes) const;
  void evict_one();

  config::CacheSettings settings_;
  Index index_;
  std::unique_ptr<Policy> policy_;
  Departures departures_;
  std::size_t entry_bytes_ = 0;
  std::uint64_t evictions_ = 0;
};

}  // namespace nearside::cache
