// Fingerprints of evicted entries, each with a rough time of eviction. A bucket holds eight; a new
// one replaces the oldest.
#pragma once

#include <cstdint>
#include <optional>

#include "nearside/cache/mapping.hpp"

namespace nearside::cache {

class Ghosts {
 public:
  // `capacity` is how many should be remembered. If that has changed much, all are forgotten.
  void add(std::uint64_t hash, std::size_t capacity);

  // Forgets the entry, and says about how many were added after it.
  std::optional<std::size_t> take(std::uint64_t hash);

  std::size_t memory() const { return slots_.size(); }

 private:
  std::span<std::uint32_t> bucket(std::uint64_t hash) const;
  std::uint32_t ticks_since(std::uint32_t slot) const;

  Mapping slots_;
  std::size_t capacity_ = 0;
  std::size_t added_ = 0;
  std::size_t tick_ = 1;  // additions in one step of the clock that slots hold
};

}  // namespace nearside::cache
