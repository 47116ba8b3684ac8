// A blocked bloom filter: a key sets one bit in each of the eight words of one cache line, so a
// probe is one memory access. With AVX2 it is also only a few instructions.
#pragma once

#include <array>
#include <cstdint>

#include "nearside/cache/mapping.hpp"

namespace nearside::cache {

class Bloom {
 public:
  // Sized so that with `capacity` keys, this fraction of other keys seem present; but never larger
  // than `max_bytes`.
  Bloom(std::size_t capacity, double false_positives, std::size_t max_bytes);

  void add(std::uint64_t hash);
  bool may_contain(std::uint64_t hash) const;
  bool may_contain_portable(std::uint64_t hash) const;  // gives the same on any CPU

  std::size_t capacity() const { return capacity_; }
  std::size_t keys() const { return keys_; }  // leaving out those that already seemed present
  std::size_t memory() const { return blocks_.size(); }

 private:
  using Block = std::array<std::uint64_t, 8>;

  Block& block_of(std::uint64_t hash) const {
    const auto blocks = blocks_.as<Block>();
    return blocks[(hash >> 32) * blocks.size() >> 32];
  }

  std::size_t capacity_;
  std::size_t keys_ = 0;
  Mapping blocks_;
};

}  // namespace nearside::cache
