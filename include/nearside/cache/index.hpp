// Finds an entry by its whole key, and all entries for a key in Redis, each in constant time.
//
// One entry for each key in Redis, the head of its ring, is filed under that name alone. Most keys
// are read in one way only and need nothing more. Its siblings are filed under their whole keys.
#pragma once

#include <span>

#include <absl/container/flat_hash_set.h>

#include "nearside/cache/entry.hpp"

namespace nearside::cache {

class Index {
 public:
  Entry* find(const Key& key) const;
  Entry* find_any(std::string_view name, std::uint64_t name_hash) const;

  void prefetch(std::span<const std::uint64_t> name_hashes) const;

  void insert(Entry& entry, const Key& key);  // no entry may have this key yet
  void erase(Entry& entry);

  std::size_t size() const { return heads_.size() + siblings_.size(); }
  std::size_t memory() const {
    return (heads_.capacity() + siblings_.capacity()) * (sizeof(void*) + 1);
  }

  // `visit` must not change the index.
  template <typename Visit>
  void for_each(Visit visit) const {
    for (Entry* entry : heads_) visit(*entry);
    for (Entry* entry : siblings_) visit(*entry);
  }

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
    bool operator()(const Entry* entry, Hint /*hint*/) const;
    std::size_t operator()(const Entry* entry) const { return hash_bytes(entry->name()); }
    bool operator()(const Entry* entry, const Key& key) const { return entry->name() == key.name; }
    bool operator()(const Entry* a, const Entry* b) const { return a == b; }
  };
  struct ByKey {
    using is_transparent = void;
    std::size_t operator()(const Key& key) const { return key.full_hash(); }
    std::size_t operator()(const Entry* entry) const { return entry->key().full_hash(); }
    bool operator()(const Entry* entry, const Key& key) const {
      return entry->name() == key.name && entry->is_variant(key);
    }
    bool operator()(const Entry* a, const Entry* b) const { return a == b; }
  };

  absl::flat_hash_set<Entry*, ByName, ByName> heads_;
  absl::flat_hash_set<Entry*, ByKey, ByKey> siblings_;
};

}  // namespace nearside::cache
