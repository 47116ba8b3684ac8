#include "ghosts.hpp"

#include <algorithm>

namespace nearside::cache {
namespace {

constexpr std::size_t ghost_ways = 8;
constexpr std::uint32_t clock_mask = (1U << 12) - 1;

std::uint32_t ghost_of(std::uint64_t hash) {
  return (static_cast<std::uint32_t>(hash) & ~clock_mask) | 1U << 31;
}

}  // namespace

void Ghosts::add(std::uint64_t hash, std::size_t capacity) {
  if (slots_.size() == 0 || capacity > capacity_ + capacity_ / 2 + ghost_ways ||
      capacity + ghost_ways < capacity_ / 2) {
    capacity_ = capacity;
    slots_ = Mapping((capacity * 3 / 2 / ghost_ways + 1) * ghost_ways * sizeof(std::uint32_t));
    tick_ = capacity / 128 + 1;
  }
  const auto age = [this](std::uint32_t slot) {
    return slot == 0 ? UINT32_MAX : ticks_since(slot);
  };
  *std::ranges::max_element(bucket(hash), {}, age) =
      ghost_of(hash) | (static_cast<std::uint32_t>(added_ / tick_) & clock_mask);
  ++added_;
}

std::optional<std::size_t> Ghosts::take(std::uint64_t hash) {
  if (slots_.size() == 0) return std::nullopt;
  for (std::uint32_t& slot : bucket(hash)) {
    if ((slot & ~clock_mask) == ghost_of(hash)) return ticks_since(std::exchange(slot, 0)) * tick_;
  }
  return std::nullopt;
}

std::span<std::uint32_t> Ghosts::bucket(std::uint64_t hash) const {
  const auto slots = slots_.as<std::uint32_t>();
  return slots.subspan(((hash >> 32) * (slots.size() / ghost_ways) >> 32) * ghost_ways, ghost_ways);
}

std::uint32_t Ghosts::ticks_since(std::uint32_t slot) const {
  return (static_cast<std::uint32_t>(added_ / tick_) - slot) & clock_mask;
}

}  // namespace nearside::cache
