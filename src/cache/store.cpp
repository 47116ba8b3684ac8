#include "nearside/cache/store.hpp"

namespace nearside::cache {
namespace {

// A slice takes about a millisecond when none of it is in the CPU's caches.
constexpr std::size_t slice_entries = 1024;
constexpr std::size_t slice_bytes = 128 << 10;
constexpr std::size_t slice_shards = 1024;

// So that a string of exactly max_entry_size fits.
constexpr std::size_t framing = 16;

// Keys of floors_ other than a scope.
constexpr std::uint64_t all_scopes = std::uint64_t{1} << 32;
std::uint64_t floor_key(std::uint64_t name_hash) {
  return name_hash | std::uint64_t{1} << 63;
}

bool keep(const Entry& /*entry*/) {
  return false;
}

}  // namespace

Store::Store(const config::CacheSettings& settings, const config::Rules& rules,
             std::size_t memory_limit, const Tally& tally)
    : settings_(settings),
      first_budget_(settings.max_memory),
      budget_(settings.max_memory),
      index_(arena_, std::min(settings.max_memory, memory_limit)),
      partitions_(arena_, settings, rules),
      admission_(std::min(settings.max_memory, memory_limit)),
      departures_(std::min(settings.max_memory, memory_limit)),
      departed_(tally) {}

bool Store::adopt(const config::CacheSettings& settings) {
  if (settings.policy != settings_.policy || settings.max_entry_size < settings_.max_entry_size ||
      settings.max_memory < first_budget_ / 4 || settings.max_memory / 4 > first_budget_) {
    return false;
  }
  settings_ = settings;
  set_ceiling(ceiling_);
  return true;
}

Entry* Store::find(const Key& key, Time now) {
  Entry* entry = index_.find(key);
  if (entry == nullptr) return nullptr;
  if (is_cleared(*entry)) {
    drop_cleared(*entry);
  } else if (now >= entry->expires()) {
    depart(*entry, Absence::expired);
  } else {
    return entry;
  }
  return nullptr;
}

void Store::prefetch(std::span<const std::uint64_t> name_hashes) const {
  index_.prefetch(name_hashes, [this](std::uint64_t missing) {
    departures_.prefetch(missing);
    admission_.prefetch(missing);
  });
}

bool Store::insert(const Key& key, const Fill& fill) {
  const std::size_t size = Entry::size_for(key, fill.value);
  const bool is_too_large =
      fill.value.size() >
          std::min<std::size_t>(settings_.max_entry_size, INT32_MAX / 2) + framing ||
      key.name.size() > longest_name || key.variant.size() > longest_variant;
  const std::size_t cost = is_too_large ? 0 : Arena::cost(size);

  Entry* entry = index_.find(key);
  const Standing standing = standing_for(key, fill, cost, entry);
  const auto priority = static_cast<std::uint8_t>(standing.priority);

  // A refill of the same size keeps its standing with the policy.
  const bool is_refill = entry != nullptr && Arena::cost(entry->size()) == cost &&
                         entry->rule == fill.rule && entry->priority == priority &&
                         entry->is_claimed() == standing.is_claimed;
  if (entry != nullptr && !entry->is_refreshing) {
    admission_.on_departure(*entry, Absence::expired);
    entry->hits = 0;
    entry->set_origin(fill.origin);
  }
  if (!is_refill) {
    if (entry != nullptr) remove(*entry);
    const bool fits =
        !is_too_large && cost <= budget_ / 2 && partitions_.fits_share(fill.rule, cost);
    if (fits) make_room(fill.rule, cost);
    const auto ref = fits ? arena_.allocate(size) : std::nullopt;
    if (!ref) {
      departures_.note(key.name_hash, Absence::not_cacheable);
      return false;
    }
    entry = &arena_.at(*ref);
  }
  if (is_refill) loans_.recall(arena_.ref_of(*entry));
  entry->assign(key, fill.value);
  entry->filled = fill.filled;
  entry->set_expiry(fill.expires, fill.is_expiry_exact);
  entry->set_claimed(standing.is_claimed);
  entry->rule = fill.rule;
  entry->priority = priority & 3U;
  entry->is_nil = fill.is_nil;
  entry->is_refreshing = false;
  last_fill_ = std::max(last_fill_, fill.filled);
  departures_.note(key.name_hash, Absence::cold);
  if (is_refill) return true;

  const std::size_t allowed = std::max(budget_, memory());
  entry->set_origin(fill.origin);
  index_.insert(arena_.ref_of(*entry), key);
  partitions_.on_insert(*entry);
  // The index or the policy's tables may just have grown.
  for (std::size_t i = 0; i < slice_entries && memory() > allowed && this->size() > 1; ++i) {
    evict(*partitions_.victim_for_total(fill.rule));
  }
  return true;
}

void Store::set_priority(std::string_view name, std::optional<config::Priority> priority) {
  if (!priority) {
    if (!priorities_.empty()) priorities_.erase(hash_bytes(name));
    return;
  }
  const auto added = priorities_.insert_or_assign(hash_bytes(name), *priority).first;
  if (priorities_.size() <= settings_.max_memory / 1024) return;
  // Its neighbour by hash is a key chosen at random.
  const auto next = std::next(added);
  priorities_.erase(next == priorities_.end() ? priorities_.begin() : next);
}

// A local value that may claim no room can still use what is free.
Store::Standing Store::standing_for(const Key& key, const Fill& fill, std::size_t cost,
                                    const Entry* replaced) const {
  const config::Priority usual = partitions_.priority_of(fill.rule);
  const auto wished = priorities_.find(key.name_hash);
  const config::Priority wanted =
      fill.priority.value_or(wished != priorities_.end() ? wished->second : usual);
  const bool is_local = (key.scope & local_bit) != 0;
  if (wanted <= (is_local ? config::Priority::low : usual)) return {wanted, false};
  const bool has_claim =
      replaced != nullptr && replaced->is_claimed() && Arena::cost(replaced->size()) >= cost;
  if (has_claim ||
      partitions_.may_claim(fill.rule, key.scope, cost, {settings_.max_entries, budget_}))
    return {wanted, true};
  return {is_local ? config::Priority::low : usual, false};
}

// If the budget has just been lowered, a newcomer makes room only for itself. tend() does the rest.
void Store::make_room(std::uint16_t rule, std::size_t cost) {
  while (Entry* victim = partitions_.victim_for_share(rule, cost)) evict(*victim);
  const std::size_t allowed = std::max(budget_, memory());
  const std::size_t most =
      settings_.max_entries == 0 ? SIZE_MAX : std::max(settings_.max_entries, size());
  while (size() > 0 && (memory() + cost > allowed || size() >= most)) {
    evict(*partitions_.victim_for_total(rule));
  }
  compact(std::min(excess_holes(), 2 * cost));
}

void Store::erase(const Key& key, Absence reason) {
  if (Entry* entry = index_.find(key)) remove(*entry);
  departures_.note(key.name_hash, reason);
}

bool Store::erase_key(std::string_view name, std::uint64_t name_hash, std::optional<Scope> scope,
                      Absence reason) {
  Entry* head = index_.find_head(name, name_hash);
  if (head == nullptr) return false;
  bool found = false;
  // The head goes last, so that no sibling is promoted only to be erased.
  Entry* next = &arena_.at(head->next_sibling);
  for (std::size_t visited = 0; next != nullptr; ++visited) {
    if (visited == slice_entries) {
      raise_floor(floor_key(name_hash), last_fill_);
      return true;
    }
    Entry* entry = next;
    next = entry == head ? nullptr : &arena_.at(entry->next_sibling);
    if (scope ? entry->scope() != *scope : (entry->scope() & local_bit) != 0) continue;
    found = found || !is_cleared(*entry);
    depart(*entry, reason);
  }
  return found;
}

void Store::clear(std::optional<Scope> scope) {
  if (size() == 0) return;
  raise_floor(scope ? *scope : all_scopes, last_fill_);
  if (size() > slice_entries) return;
  // A small cache is swept at once. That takes no longer than one slice.
  for (std::size_t cursor = walk(0, last_fill_, keep, Absence::cold); cursor != 0;)
    cursor = walk(cursor, last_fill_, keep, Absence::cold);
}

std::size_t Store::walk(std::size_t cursor, Time now,
                        const std::function<bool(const Entry&)>& doomed, Absence reason) {
  const std::size_t end = std::min(cursor + slice_shards, index_.shards());
  for (std::size_t visited = 0; cursor < end && visited < slice_entries; ++cursor) {
    index_.collect(cursor, slice_);
    for (const Ref ref : slice_) prefetch_memory(&arena_.at(ref));
    for (const Ref ref : slice_) visited += visit(arena_.at(ref), now, doomed, reason);
  }
  return cursor % index_.shards();
}

// A sibling that takes a removed head's place moves into the head's shard, so it is visited too.
std::size_t Store::visit(Entry& first, Time now, const std::function<bool(const Entry&)>& doomed,
                         Absence reason) {
  Entry* entry = &first;
  for (std::size_t visited = 1; visited <= slice_entries; ++visited) {
    Entry* next = &arena_.at(entry->next_sibling);
    const bool has_heir = entry->is_head && next != entry;
    if (is_cleared(*entry)) {
      drop_cleared(*entry);
    } else if (now >= entry->expires()) {
      depart(*entry, Absence::expired);
    } else if (doomed(*entry)) {
      depart(*entry, reason);
    } else {
      return visited;
    }
    if (!has_heir) return visited;
    entry = next;
  }
  if (doomed(*entry)) raise_floor(floor_key(hash_bytes(entry->name())), last_fill_);
  return slice_entries;
}

std::vector<const Entry*> Store::entries_for(std::string_view name, Scope scope, Time now) const {
  std::vector<const Entry*> entries;
  const Entry* head = index_.find_head(name, hash_bytes(name));
  for (const Entry* entry = head; entry != nullptr && entries.size() < 16 * slice_entries;) {
    if (entry->scope() == scope && now < entry->expires() && !is_cleared(*entry))
      entries.push_back(entry);
    entry = &arena_.at(entry->next_sibling);
    if (entry == head) break;
  }
  return entries;
}

void Store::tend(Time now, const std::function<bool(const Entry&)>& is_obsolete) {
  const bool was_sweeping = shards_to_sweep_ > 0;
  const std::size_t from = sweep_cursor_;
  sweep_cursor_ = walk(from, now, is_obsolete, Absence::invalidated);
  if (was_sweeping) {
    shards_to_sweep_ -=
        std::min(shards_to_sweep_, (sweep_cursor_ == 0 ? index_.shards() : sweep_cursor_) - from);
    // A sibling that becomes a head changes shard, and may slip past one sweep. So if a cleared
    // one did, the floors stay for another.
    if (shards_to_sweep_ > 0) return;
    if (std::exchange(has_promoted_cleared_, false)) {
      request_sweep();
      return;
    }
    floors_.clear();
    last_clear_ = long_ago;
  }
  for (std::size_t i = 0; i < slice_entries && is_over_limits(); ++i) {
    evict(*partitions_.victim_for_total(std::nullopt));
  }
  compact(std::min(excess_holes(), slice_bytes));
}

bool Store::has_work() const {
  return shards_to_sweep_ > 0 || excess_holes() > 0 || is_over_limits();
}

std::size_t Store::memory() const {
  return arena_.used() + index_.memory() + partitions_.overhead() + admission_.memory() +
         departures_.memory() + priorities_.size() * 3 * sizeof(*priorities_.begin()) / 2;
}

bool Store::is_below_floor(const Entry& entry) const {
  return std::ranges::any_of(
      std::array{std::uint64_t{entry.scope()}, all_scopes, floor_key(hash_bytes(entry.name()))},
      [&](std::uint64_t what) {
        const auto floor = floors_.find(what);
        return floor != floors_.end() && entry.filled <= floor->second;
      });
}

void Store::raise_floor(std::uint64_t what, Time floor) {
  constexpr std::size_t most_floors = 4096;
  if (floors_.size() >= most_floors) {
    floors_.clear();
    what = all_scopes;
  }
  floors_[what] = last_clear_ = std::max(last_clear_, floor);
  request_sweep();
}

bool Store::is_over_limits() const {
  return size() > 0 &&
         (memory() > budget_ || (settings_.max_entries != 0 && size() > settings_.max_entries));
}

void Store::evict(Entry& entry) {
  if (on_evicted && !is_cleared(entry)) on_evicted(entry);
  depart(entry, Absence::evicted);
}

void Store::drop_cleared(Entry& entry) {
  departures_.note(hash_bytes(entry.name()), Absence::invalidated);
  ++departed_[static_cast<std::size_t>(Absence::invalidated)];
  remove(entry);
}

void Store::depart(Entry& entry, Absence reason) {
  departures_.note(hash_bytes(entry.name()), reason);
  admission_.on_departure(entry, reason);
  ++departed_[static_cast<std::size_t>(reason)];
  remove(entry);
}

void Store::remove(Entry& entry) {
  if (entry.is_head && &arena_.at(entry.next_sibling) != &entry && shards_to_sweep_ > 0) {
    has_promoted_cleared_ = has_promoted_cleared_ || is_cleared(arena_.at(entry.next_sibling));
  }
  const Ref ref = arena_.ref_of(entry);
  loans_.recall(ref);
  partitions_.on_erase(entry);
  index_.erase(ref);
  arena_.free(ref);
}

void Store::compact(std::size_t bytes) {
  if (bytes == 0) return;
  arena_.compact(bytes, [this](Ref from, Ref to) {
    index_.on_move(from, to);
    loans_.on_move(from, to);
  });
}

std::size_t Store::excess_holes() const {
  const std::size_t allowed = 4 * slice_bytes + arena_.used() / 64;
  return arena_.holes() - std::min(arena_.holes(), allowed);
}

}  // namespace nearside::cache
