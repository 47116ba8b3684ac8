// The keys of a read that is on its way to Redis, and whether its reply may then be cached.
//
// A PTTL for each key goes just ahead of the read. An invalidation that comes before those replies
// is about an older value. One that comes after them means that TTL and value may not match.
#pragma once

#include <absl/container/inlined_vector.h>

#include "nearside/coherence/coherence.hpp"

namespace nearside::core {

// A TTL that is answered from an entry is at most this much too short.
inline constexpr Duration ttl_precision = std::chrono::milliseconds(50);

class PendingFill {
 public:
  PendingFill(Coherence& coherence, cache::Scope scope)
      : coherence_(coherence), scope_(scope), started_(coherence.events_) {}
  PendingFill(const PendingFill&) = delete;
  PendingFill& operator=(const PendingFill&) = delete;
  ~PendingFill();

  // `name` must outlive this object. A write of it that is under way must be ahead on the same
  // lane.
  void add_key(std::string_view name, cache::Origin origin = cache::Origin::seen);
  std::size_t size() const { return keys_.size(); }
  std::string_view name(std::size_t index) const { return keys_[index].name; }

  bool wants_ttl() const { return ttls_ < keys_.size(); }
  void on_ttl(std::string_view reply);
  // For a hash: its first field expires in this many milliseconds. With 0, nothing is stored.
  void limit_life(std::int64_t ms);
  void note_untracked() { is_tracked_ = false; }  // then only `consistency: ttl` stores anything
  bool is_absent(std::size_t index) const { return keys_[index].ttl_ms == absent; }

  Time earliest_expiry(Time sent) const;

  // False once a write through this process has overtaken the read.
  bool is_current() const;
  // The same, and false too once Redis has announced a change to any of its keys.
  bool is_undisturbed() const;

  struct Reply {
    std::uint16_t command;
    std::string_view variant;
    std::string_view bytes;
    Time sent;
    Time read = sent;  // earlier, if the value was carried over from an older entry
  };
  // Caches a reply that depends on one key.
  void store(std::size_t index, const Reply& reply);
  // Caches a reply that depends on all keys: under the first, with an empty entry under each other
  // one. It is a hit only while all of those are there.
  void store_joint(const Reply& reply);

 private:
  static constexpr std::int64_t absent = -2;

  struct Key {
    std::string_view name;
    std::uint64_t hash;
    cache::Origin origin;
    std::int64_t ttl_ms = 0;
    std::uint64_t ttl_read = 0;  // as a value of the coherence's event counter
  };

  bool is_current(const Key& key) const;
  std::uint64_t announced(const Key& key) const;
  bool may_store(const Key& key, const Reply& reply) const;
  static Time expiry(const Key& key, Time sent);
  void note_waste(const Key& key, const Reply& reply);
  bool insert(const Key& key, const Reply& reply, std::string_view value);

  Coherence& coherence_;
  cache::Scope scope_;
  std::uint64_t started_;
  absl::InlinedVector<Key, 1> keys_;
  std::size_t ttls_ = 0;
  bool is_tracked_ = true;
};

}  // namespace nearside::core
