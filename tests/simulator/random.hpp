// Chance from a seed. Each part of a run has a sequence of its own, so that leaving one part out
// changes the others little.
#pragma once

#include <cmath>
#include <string_view>

#include "nearside/base/clock.hpp"
#include "nearside/base/hash.hpp"

namespace nearside::sim {

class Random {
 public:
  explicit Random(std::uint64_t seed) : state_(seed), seed_(seed) {}

  Random for_part(std::string_view name, std::uint64_t number = 0) const {
    return Random(mix(mix(seed_ ^ checksum(name)) + number));
  }

  std::uint64_t next() { return mix(state_ += 0x9e3779b97f4a7c15); }
  std::size_t below(std::size_t end) { return next() % end; }
  std::size_t between(std::size_t least, std::size_t most) {
    return least + below(most - least + 1);
  }
  bool one_in(std::size_t count) { return below(count) == 0; }

  // Each order of magnitude is as likely as the next.
  std::size_t spread(std::size_t least, std::size_t most) {
    const double share = static_cast<double>(next() >> 11) / 0x1p53;
    const double ratio = static_cast<double>(most + 1) / static_cast<double>(least);
    return static_cast<std::size_t>(static_cast<double>(least) * std::pow(ratio, share));
  }
  Duration spread(Duration least, Duration most) {
    return Duration(
        spread(static_cast<std::size_t>(least.count()), static_cast<std::size_t>(most.count())));
  }

  template <typename T>
  T pick(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

 private:
  // SplitMix64.
  static std::uint64_t mix(std::uint64_t bits) {
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
  }

  std::uint64_t state_;
  std::uint64_t seed_;
};

}  // namespace nearside::sim
