#include "nearside/cache/store.hpp"

namespace nearside::cache {

Store::Store(const config::CacheSettings& settings)
    : settings_(settings),
      policy_(make_policy(settings.policy)),
      departures_(settings.max_memory) {}

Store::~Store() {
  policy_.reset();
  index_.for_each([](Entry& entry) { Entry::destroy(&entry); });
}

Entry* Store::find(const Key& key, Time now) {
  Entry* entry = index_.find(key);
  if (entry == nullptr || now < entry->expires) return entry;
  erase(*entry);
  departures_.note(key.name_hash, Absence::expired);
  return nullptr;
}

void Store::record_hit(Entry& entry) {
  if (entry.hits != UINT32_MAX) ++entry.hits;
  policy_->on_hit(entry);
}

Entry* Store::insert(const Key& key, std::string_view value, Time filled, Time expires) {
  if (Entry* old = index_.find(key)) erase(*old);
  const std::size_t payload = key.name.size() + key.variant.size() + value.size();
  const std::size_t cost = Entry::cost(payload);
  if (payload > std::min<std::size_t>(settings_.max_entry_size, UINT32_MAX) ||
      cost > settings_.max_memory / 2 || key.name.size() > longest_name ||
      key.variant.size() > longest_variant) {
    departures_.note(key.name_hash, Absence::not_cacheable);
    return nullptr;
  }
  while (size() > 0 && over_budget(1, cost)) evict_one();

  Entry* entry = Entry::create(key, value);
  entry->filled = filled;
  entry->expires = expires;
  index_.insert(*entry, key);
  entry_bytes_ += cost;
  // The index may just have grown. The policy does not know the entry yet, so cannot choose it.
  while (size() > 1 && over_budget(0, 0)) evict_one();
  policy_->on_insert(*entry);
  departures_.note(key.name_hash, Absence::cold);
  return entry;
}

void Store::erase(const Key& key, Absence reason) {
  if (Entry* entry = index_.find(key)) erase(*entry);
  departures_.note(key.name_hash, reason);
}

std::size_t Store::erase_key(std::string_view name, std::uint64_t name_hash,
                             std::optional<Scope> scope, Absence reason) {
  Entry* head = index_.find_any(name, name_hash);
  if (head == nullptr) return 0;
  std::size_t erased = 0;
  // The head goes last, so that no sibling is promoted only to be erased.
  for (Entry* next = head->next_sibling; next != nullptr;) {
    Entry* entry = next;
    next = entry == head ? nullptr : entry->next_sibling;
    if (!scope || entry->scope() == *scope) {
      erase(*entry);
      ++erased;
    }
  }
  if (erased > 0) departures_.note(name_hash, reason);
  return erased;
}

std::size_t Store::erase_if(const std::function<bool(const Entry&)>& doomed, Absence reason) {
  std::vector<Entry*> entries;
  index_.for_each([&](Entry& entry) {
    if (doomed(entry)) entries.push_back(&entry);
  });
  for (Entry* entry : entries) {
    departures_.note(hash_bytes(entry->name()), reason);
    erase(*entry);
  }
  return entries.size();
}

std::vector<const Entry*> Store::entries_for(std::string_view name, Scope scope, Time now) const {
  std::vector<const Entry*> entries;
  const Entry* head = index_.find_any(name, hash_bytes(name));
  for (const Entry* entry = head; entry != nullptr;) {
    if (entry->scope() == scope && now < entry->expires) entries.push_back(entry);
    entry = entry->next_sibling == head ? nullptr : entry->next_sibling;
  }
  return entries;
}

std::size_t Store::memory() const {
  return entry_bytes_ + index_.memory() + policy_->overhead() + departures_.memory();
}

void Store::erase(Entry& entry) {
  policy_->on_erase(entry);
  index_.erase(entry);
  entry_bytes_ -= entry.cost();
  Entry::destroy(&entry);
}

bool Store::over_budget(std::size_t more_entries, std::size_t more_bytes) const {
  return memory() + more_bytes > settings_.max_memory ||
         (settings_.max_entries != 0 && size() + more_entries > settings_.max_entries);
}

void Store::evict_one() {
  Entry& victim = policy_->choose_victim();
  departures_.note(hash_bytes(victim.name()), Absence::evicted);
  erase(victim);
  ++evictions_;
}

}  // namespace nearside::cache
