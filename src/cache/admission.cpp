#include "nearside/cache/admission.hpp"

namespace nearside::cache {
namespace {

constexpr int fill = 40;  // in the accounts' unit, which every miss earns

// By Origin. An account starts full, so a small working set is cached on its first reading.
constexpr std::array<int, 4> most_credit{11'000 * fill, 11'000 * fill, 1'000 * fill, 200 * fill};

constexpr int least_for_trust = 100 * fill;

// Filling goes on while one entry in ten gets a hit, or half of the churning ones get two.
constexpr int first_hit = 10 * fill;
constexpr int churning_second_hit = 2 * fill;
constexpr int written_hit = 2 * fill;
constexpr std::uint16_t hits_that_end_churn = 4;

constexpr std::size_t ways = 4;
constexpr std::uint16_t churning_bit = 1;

std::uint16_t fingerprint(std::uint64_t hash) {
  return static_cast<std::uint16_t>((hash | 2U) & ~std::uint64_t{churning_bit});
}

bool holds(std::uint16_t slot, std::uint64_t hash) {
  return (slot & ~churning_bit) == fingerprint(hash);
}

}  // namespace

// The history is somewhat longer than the cache could be.
Admission::Admission(std::size_t max_memory)
    : history_(std::clamp<std::size_t>(max_memory / 160 / ways, 16, 4 << 20) * ways *
               sizeof(std::uint16_t)),
      credit_(most_credit) {}

std::optional<Origin> Admission::admit(const Key& key, bool is_first_of_command) {
  const std::uint64_t hash = key.full_hash();
  std::uint16_t& slot = slot_for(key, hash);
  auto origin = Origin::first_sight;
  if (holds(slot, hash)) {
    origin = (slot & churning_bit) != 0 ? Origin::churning : Origin::seen;
  } else {
    slot = fingerprint(hash);
  }
  if (is_first_of_command) pay(origin, 1);
  const int credit = credit_[static_cast<std::size_t>(origin)];
  if (credit < fill) return std::nullopt;
  // A read that has come back is trusted, and is charged only if its entry leaves unused. So a
  // large working set fills on its second reading.
  if (origin != Origin::seen || credit < least_for_trust) pay(origin, -fill);
  return origin;
}

bool Admission::admit_written() {
  pay(Origin::written, 1);
  if (credit_[static_cast<std::size_t>(Origin::written)] < fill) return false;
  pay(Origin::written, -fill);
  return true;
}

void Admission::on_not_stored(const Key& key) {
  const std::uint64_t hash = key.full_hash();
  slot_for(key, hash) = fingerprint(hash) | churning_bit;
}

void Admission::on_early_hit(const Entry& entry) {
  if (entry.origin() == Origin::written) {
    if (entry.hits != 1) return;
    // The key looks churning to the others, though the fill that began its run of writes has paid.
    pay(Origin::written, written_hit);
    pay(Origin::churning, fill);
    pay(Origin::first_sight, fill);
    return;
  }
  const bool is_churning = entry.origin() == Origin::churning;
  if (entry.hits == (is_churning ? 2 : 1))
    pay(entry.origin(), is_churning ? churning_second_hit : first_hit);
}

void Admission::on_departure(const Entry& entry, Absence reason) {
  if (entry.origin() == Origin::seen && entry.hits == 0) pay(Origin::seen, -fill);
  if (reason != Absence::invalidated) return;
  const bool churns = entry.hits < (entry.origin() == Origin::churning ? hits_that_end_churn : 2);
  const Key key = entry.key();
  const std::uint64_t hash = key.full_hash();
  slot_for(key, hash) = fingerprint(hash) | (churns ? churning_bit : 0);
}

std::span<std::uint16_t> Admission::bucket_at(std::uint64_t hash) const {
  const auto slots = history_.as<std::uint16_t>();
  return slots.subspan(((hash >> 32) * (slots.size() / ways) >> 32) * ways, ways);
}

// The slot that holds the key's full hash, or else one to overwrite. A read without further
// arguments is placed by its name alone, which is all that prefetch() knows.
std::uint16_t& Admission::slot_for(const Key& key, std::uint64_t hash) {
  const auto bucket = bucket_at(key.variant.empty() ? key.name_hash : hash);
  for (std::uint16_t& slot : bucket) {
    if (slot == 0 || holds(slot, hash)) return slot;
  }
  return bucket[++turn_ % ways];
}

void Admission::pay(Origin origin, int amount) {
  const auto account = static_cast<std::size_t>(origin);
  credit_[account] = std::clamp(credit_[account] + amount, -fill, most_credit[account]);
}

}  // namespace nearside::cache
