#include "nearside/cache/index.hpp"

#include <algorithm>
#include <bit>

#include "nearside/base/prefetch.hpp"
#include "nearside/cache/table_growth.hpp"

namespace nearside::cache {
namespace {

// A full cache of small entries then has one or two thousand in each shard.
constexpr std::size_t memory_per_shard = 256 << 10;
constexpr std::size_t most_shards = 1 << 16;

}  // namespace

Index::Index(const Arena& arena, std::size_t max_memory) : arena_(arena) {
  const std::size_t shards =
      std::bit_floor(std::clamp<std::size_t>(max_memory / memory_per_shard, 1, most_shards));
  heads_.assign(shards, Heads(0, ByName{&arena}, ByName{&arena}));
  siblings_.assign(shards, Siblings(0, ByKey{&arena}, ByKey{&arena}));
}

Entry* Index::find(const Key& key) const {
  Entry* head = find_head(key.name, key.name_hash);
  if (head == nullptr || head->is_variant(key)) return head;
  const Siblings& siblings = siblings_[shard_of(key.full_hash())];
  const auto sibling = siblings.find(key);
  return sibling == siblings.end() ? nullptr : &arena_.at(*sibling);
}

Entry* Index::find_head(std::string_view name, std::uint64_t name_hash) const {
  const Heads& heads = heads_[shard_of(name_hash)];
  const auto head = heads.find(Key{.name = name, .variant = {}, .name_hash = name_hash});
  return head == heads.end() ? nullptr : &arena_.at(*head);
}

bool Index::ByName::operator()(Ref ref, Hint /*hint*/) const {
  prefetch_memory(&arena->at(ref), 256);
  return true;
}

void Index::insert(Ref ref, const Key& key) {
  Entry& entry = arena_.at(ref);
  Entry* head = find_head(key.name, key.name_hash);
  entry.is_head = head == nullptr;
  if (head != nullptr) {
    entry.previous_sibling = std::exchange(head->previous_sibling, ref);
    entry.next_sibling = std::exchange(arena_.at(entry.previous_sibling).next_sibling, ref);
  }
  file(ref);
  ++size_;
}

void Index::erase(Ref ref) {
  const Entry& entry = arena_.at(ref);
  Entry& next = arena_.at(entry.next_sibling);
  unfile(ref);
  --size_;
  if (&next == &entry) return;
  next.previous_sibling = entry.previous_sibling;
  arena_.at(entry.previous_sibling).next_sibling = entry.next_sibling;
  if (entry.is_head) {
    unfile(entry.next_sibling);
    next.is_head = true;
    file(entry.next_sibling);
  }
}

// The new place will hold the same key, so the set's order is not disturbed.
void Index::on_move(Ref from, Ref to) {
  change_set(arena_.at(from), [&](auto& set) { const_cast<Ref&>(*set.find(from)) = to; });
}

// Siblings come first, since a head may take them along when it goes. Each kind is sorted, because
// a table's own order differs from run to run.
void Index::collect(std::size_t shard, std::vector<Ref>& refs) const {
  refs.assign(siblings_[shard].begin(), siblings_[shard].end());
  const auto first_head = refs.insert(refs.end(), heads_[shard].begin(), heads_[shard].end());
  std::sort(refs.begin(), first_head);
  std::sort(first_head, refs.end());
}

void Index::file(Ref ref) {
  change_set(arena_.at(ref), [&](auto& set) {
    grow_by_size_alone(set);
    set.insert(ref);
  });
}

// A table that was once large would otherwise hold on to its share of the budget for good.
void Index::unfile(Ref ref) {
  change_set(arena_.at(ref), [&](auto& set) {
    set.erase(ref);
    if (set.capacity() > 32 && set.size() < set.capacity() / 8) set.rehash(0);
  });
}

template <typename Change>
void Index::change_set(const Entry& entry, Change change) {
  const auto apply = [&](auto& set) {
    slots_ -= set.capacity();
    change(set);
    slots_ += set.capacity();
  };
  if (entry.is_head) {
    apply(heads_[shard_of(hash_bytes(entry.name()))]);
  } else {
    apply(siblings_[shard_of(entry.key().full_hash())]);
  }
}

}  // namespace nearside::cache
