// Counts durations in fixed buckets, from 10 µs to 10 s.
#pragma once

#include <array>
#include <cstdint>

#include "nearside/base/clock.hpp"

namespace nearside {

struct Histogram {
  static constexpr std::array<std::int64_t, 19> upper_bounds_us{
      10,     25,     50,      100,     250,     500,       1'000,     2'500,     5'000,     10'000,
      25'000, 50'000, 100'000, 250'000, 500'000, 1'000'000, 2'500'000, 5'000'000, 10'000'000};

  void add(Duration duration, std::uint64_t times = 1) {
    std::size_t bucket = 0;
    while (bucket < upper_bounds_us.size() && duration.count() > 1000 * upper_bounds_us[bucket])
      ++bucket;
    counts[bucket] += times;
    seconds += std::chrono::duration<double>(duration).count() * static_cast<double>(times);
  }

  Histogram& operator+=(const Histogram& other);
  Histogram since(const Histogram& earlier) const;
  std::uint64_t count() const;
  double quantile(double share) const;  // in seconds, estimated as Prometheus does; 0 if empty

  std::array<std::uint64_t, upper_bounds_us.size() + 1> counts{};  // the last has no bound
  double seconds = 0;
};

}  // namespace nearside
