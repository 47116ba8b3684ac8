// Spaces commands out to limits.upstream_rate. Turns are given in the order they are asked for, so
// no client can starve another.
#pragma once

#include <algorithm>
#include <optional>

#include "nearside/base/clock.hpp"

namespace nearside::upstream {

class RateLimit {
 public:
  explicit RateLimit(std::size_t per_second)
      : gap_(per_second == 0 ? 0
                             : std::max<Duration::rep>(
                                   1, 1'000'000'000 / static_cast<Duration::rep>(per_second))) {}

  bool is_on() const { return gap_ > Duration::zero(); }

  // When the caller may send one command. Nothing if that is more than `patience` away.
  std::optional<Time> take_turn(Time now, Duration patience) {
    constexpr Duration burst = std::chrono::milliseconds(100);
    const Time turn = std::max(next_, now - burst);
    if (turn - now > patience) return std::nullopt;
    next_ = turn + gap_;
    return turn;
  }

 private:
  Duration gap_;
  Time next_ = long_ago;
};

}  // namespace nearside::upstream
