// Remembers why keys lately left the cache, so that a miss can be given a reason. The table is
// fixed in size: a newer departure may overwrite an older one, whose key then counts as cold.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <string_view>
#include <vector>

#include "nearside/base/prefetch.hpp"

namespace nearside::cache {

enum class Absence : std::uint8_t { cold, invalidated, expired, evicted, not_cacheable, barrier };

inline constexpr std::array<std::string_view, 6> absence_names{
    "cold", "invalidated", "expired", "evicted", "not_cacheable", "barrier"};

class Departures {
 public:
  explicit Departures(std::size_t max_memory)
      : slots_(std::bit_floor(std::clamp<std::size_t>(max_memory / 1024, 16, 1 << 20))) {}

  void note(std::uint64_t name_hash, Absence reason) {
    slots_[name_hash & (slots_.size() - 1)] = tag(name_hash) | static_cast<std::uint32_t>(reason);
  }

  Absence reason_for(std::uint64_t name_hash) const {
    const std::uint32_t slot = slots_[name_hash & (slots_.size() - 1)];
    if ((slot & ~reason_bits) != tag(name_hash)) return Absence::cold;
    return static_cast<Absence>(slot & reason_bits);
  }

  void prefetch(std::uint64_t name_hash) const {
    prefetch_memory(&slots_[name_hash & (slots_.size() - 1)]);
  }

  std::size_t memory() const { return slots_.size() * sizeof(slots_[0]); }

 private:
  static constexpr std::uint32_t reason_bits = 7;
  static std::uint32_t tag(std::uint64_t hash) {
    return static_cast<std::uint32_t>(hash >> 32) & ~reason_bits;
  }

  std::vector<std::uint32_t> slots_;
};

}  // namespace nearside::cache
