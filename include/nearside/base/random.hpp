// Chance, where nothing depends on its being hard to guess.
#pragma once

#include <random>

#include "nearside/base/clock.hpp"

namespace nearside {

inline std::minstd_rand& random_engine() {
  thread_local std::minstd_rand engine{std::random_device{}()};
  return engine;
}

// At most `longest`, and at least that share of it. Sidecars that start or fail together thus drift
// apart.
inline Duration jittered(Duration longest, double least_share) {
  const double share = std::uniform_real_distribution(least_share, 1.0)(random_engine());
  return std::chrono::duration_cast<Duration>(share * longest);
}

}  // namespace nearside
