// A count-min sketch of how often keys are read, up to 15. A key's four counters share a cache
// line. All counters are halved in turn, a line at a time, so that old popularity fades.
#pragma once

#include <array>
#include <cstdint>

#include "nearside/cache/mapping.hpp"

namespace nearside::cache {

class Sketch {
 public:
  // Counts are halved once in this many additions for each entry in the cache.
  explicit Sketch(std::size_t half_life) : half_life_(half_life) {}

  // Must come first. If the cache's size has changed much, all counts are forgotten.
  void fit(std::size_t entries);

  void add(std::uint64_t hash);
  unsigned estimate(std::uint64_t hash) const;
  std::size_t memory() const { return lines_.size(); }

 private:
  using Line = std::array<std::uint64_t, 8>;  // each of the four rows has two words

  Line& line_of(std::uint64_t hash) const;

  std::size_t half_life_;
  Mapping lines_;
  std::size_t entries_ = 0;
  std::size_t additions_ = 0;
  std::size_t next_to_age_ = 0;
};

}  // namespace nearside::cache
