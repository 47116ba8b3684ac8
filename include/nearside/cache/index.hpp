// Finds an entry by its whole key, and all entries for a key in Redis, each in constant time.
//
// One entry for each key in Redis, the head of its ring, is filed under that name alone. Most keys
// are read in one way only and need nothing more. Its siblings are filed under their whole keys.
// The tables are split into many small ones, so that none takes long to grow or to walk through.
#pragma once

#include <span>
#include <vector>

#include <absl/container/flat_hash_set.h>

#include "nearside/cache/arena.hpp"

namespace nearside::cache {

class Index {
 public:
  Index(const Arena& arena, std::size_t max_memory);

  Entry* find(const Key& key) const;
  Entry* find_head(std::string_view name, std::uint64_t name_hash) const;
  template <typename Missing>
  void prefetch(std::span<const std::uint64_t> name_hashes, Missing on_missing) const {
    for (const std::uint64_t hash : name_hashes) heads_[shard_of(hash)].prefetch(Hint{hash});
    for (const std::uint64_t hash : name_hashes) {
      if (!heads_[shard_of(hash)].contains(Hint{hash})) on_missing(hash);
    }
  }

  void insert(Ref ref, const Key& key);  // no entry may have this key yet
  void erase(Ref ref);
  void on_move(Ref from, Ref to);

  std::size_t size() const { return size_; }
  std::size_t memory() const {
    return slots_ * (sizeof(Ref) + 1) + heads_.size() * (sizeof(Heads) + sizeof(Siblings));
  }

  // An entry that stays in the cache is in exactly one shard, unless it becomes its ring's head.
  std::size_t shards() const { return heads_.size(); }
  void collect(std::size_t shard, std::vector<Ref>& refs) const;

 private:
  // Equal to the first entry that it is compared with, whose memory it asks for.
  struct Hint {
    std::uint64_t name_hash;
  };

  // Each of these is its set's hash function and its equality.
  struct ByName {
    using is_transparent = void;
    std::size_t operator()(const Key& key) const { return key.name_hash; }
    std::size_t operator()(Hint hint) const { return hint.name_hash; }
    std::size_t operator()(Ref ref) const { return hash_bytes(arena->at(ref).name()); }
    bool operator()(Ref ref, const Key& key) const { return arena->at(ref).name() == key.name; }
    bool operator()(Ref ref, Hint /*hint*/) const;
    bool operator()(Ref a, Ref b) const { return a == b; }
    const Arena* arena;
  };
  struct ByKey {
    using is_transparent = void;
    std::size_t operator()(const Key& key) const { return key.full_hash(); }
    std::size_t operator()(Ref ref) const { return arena->at(ref).key().full_hash(); }
    bool operator()(Ref ref, const Key& key) const {
      return arena->at(ref).name() == key.name && arena->at(ref).is_variant(key);
    }
    bool operator()(Ref a, Ref b) const { return a == b; }
    const Arena* arena;
  };
  using Heads = absl::flat_hash_set<Ref, ByName, ByName>;
  using Siblings = absl::flat_hash_set<Ref, ByKey, ByKey>;

  std::size_t shard_of(std::uint64_t hash) const { return (hash >> 48) & (heads_.size() - 1); }
  void file(Ref ref);
  void unfile(Ref ref);
  template <typename Change>
  void change_set(const Entry& entry, Change change);

  const Arena& arena_;
  std::vector<Heads> heads_;
  std::vector<Siblings> siblings_;
  std::size_t size_ = 0;
  std::size_t slots_ = 0;
};

}  // namespace nearside::cache
