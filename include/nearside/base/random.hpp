// Chance, where nothing depends on its being hard to guess.
#pragma once

#include <random>

#include "nearside/base/clock.hpp"

namespace nearside {

// A generator for <random>'s distributions. All those of a thread draw from one sequence.
struct Chance {
  using result_type = std::uint64_t;
  static constexpr result_type min() { return 0; }
  static constexpr result_type max() { return UINT64_MAX; }
  result_type operator()() const;
};

inline constexpr Chance chance;

// At most `longest`, and at least that share of it. Sidecars that start or fail together thus drift
// apart.
inline Duration jittered(Duration longest, double least_share) {
  const double share = std::uniform_real_distribution(least_share, 1.0)(chance);
  return std::chrono::duration_cast<Duration>(share * longest);
}

}  // namespace nearside
