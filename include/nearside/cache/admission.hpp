// Decides whether a miss is worth a fill. A fill costs Redis a PTTL, a tracking entry and perhaps
// an invalidation, which only later hits pay back.
//
// Misses are of three kinds: a read never seen before, one that has been, and one whose last entry
// was invalidated before it had paid, or could not be stored. Each kind has an account. Fills draw
// on it, and their own early hits pay in, so popular keys do not subsidise useless ones. An empty
// account allows at most one fill in forty, which is how it notices that caching pays again.
#pragma once

#include <array>
#include <optional>

#include "nearside/cache/departures.hpp"
#include "nearside/cache/entry.hpp"
#include "nearside/cache/mapping.hpp"

namespace nearside::cache {

class Admission {
 public:
  explicit Admission(std::size_t max_memory);

  // Nothing if the read should only be forwarded.
  // Redis tracks all of a command's keys or none, so only its first miss earns a trial.
  std::optional<Origin> admit(const Key& key, bool is_first_of_command = true);

  // Whether to keep what this process is about to write. Such entries have a fourth account.
  bool admit_written();
  void on_not_stored(const Key& key);  // an admitted read's reply

  void on_early_hit(const Entry& entry);  // its first or its second
  void on_departure(const Entry& entry, Absence reason);

  void prefetch(std::uint64_t name_hash) const { prefetch_memory(bucket_at(name_hash).data()); }

  std::size_t memory() const { return history_.size(); }

 private:
  std::span<std::uint16_t> bucket_at(std::uint64_t hash) const;
  std::uint16_t& slot_for(const Key& key, std::uint64_t hash);
  void pay(Origin origin, int amount);

  Mapping history_;  // fingerprints of recent misses, each with a bit for "churning"
  std::array<int, 4> credit_;
  unsigned turn_ = 0;
};

}  // namespace nearside::cache
