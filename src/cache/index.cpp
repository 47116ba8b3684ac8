#include "nearside/cache/index.hpp"

namespace nearside::cache {
namespace {

// A table that was once large would otherwise hold on to its share of the budget for good.
template <typename Set>
void shrink_if_sparse(Set& set) {
  if (set.capacity() > 64 && set.size() < set.capacity() / 8) set.rehash(0);
}

}  // namespace

Entry* Index::find(const Key& key) const {
  const auto head = heads_.find(key);
  if (head == heads_.end()) return nullptr;
  if ((*head)->is_variant(key)) return *head;
  const auto sibling = siblings_.find(key);
  return sibling == siblings_.end() ? nullptr : *sibling;
}

Entry* Index::find_any(std::string_view name, std::uint64_t name_hash) const {
  const auto head = heads_.find(Key{.name = name, .variant = {}, .name_hash = name_hash});
  return head == heads_.end() ? nullptr : *head;
}

bool Index::ByName::operator()(const Entry* entry, Hint /*hint*/) const {
  constexpr std::size_t line = 64;
  const auto address = reinterpret_cast<std::uintptr_t>(entry);
  for (std::size_t offset = 0; offset < 4 * line; offset += line) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): it may lie past the entry, and is never read
    __builtin_prefetch(reinterpret_cast<const void*>(address + offset));
  }
  return true;
}

void Index::prefetch(std::span<const std::uint64_t> name_hashes) const {
  for (const std::uint64_t hash : name_hashes) heads_.prefetch(Hint{hash});
  for (const std::uint64_t hash : name_hashes) static_cast<void>(heads_.contains(Hint{hash}));
}

void Index::insert(Entry& entry, const Key& key) {
  Entry* head = find_any(key.name, key.name_hash);
  if (head == nullptr) {
    heads_.insert(&entry);
    return;
  }
  entry.next_sibling = head;
  entry.previous_sibling = head->previous_sibling;
  entry.previous_sibling->next_sibling = &entry;
  head->previous_sibling = &entry;
  siblings_.insert(&entry);
}

void Index::erase(Entry& entry) {
  Entry* next = entry.next_sibling;
  next->previous_sibling = entry.previous_sibling;
  entry.previous_sibling->next_sibling = next;
  if (heads_.erase(&entry) == 0) {
    siblings_.erase(&entry);
  } else if (next != &entry) {
    siblings_.erase(next);
    heads_.insert(next);
  }
  shrink_if_sparse(heads_);
  shrink_if_sparse(siblings_);
}

}  // namespace nearside::cache
