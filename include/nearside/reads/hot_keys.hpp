// The most read keys, in a table of fixed size. A key that is not in its bucket wears down the
// bucket's weakest, and takes its place when that reaches zero. Under load only a random sample of
// reads is counted, with a weight to match.
#pragma once

#include <array>
#include <functional>
#include <string>
#include <vector>

#include "nearside/cache/entry.hpp"

namespace nearside::core {

class HotKeys {
 public:
  struct Count {
    std::string name;
    cache::Scope scope = 0;
    std::uint64_t reads = 0;
  };

  void record(cache::Scope scope, std::string_view name, Time now) {
    if (--until_sample_ == 0) sample(scope, name, now);
  }

  // Hottest first. Counts halve each minute.
  std::vector<Count> top(std::size_t limit, const std::function<bool(cache::Scope)>& is_visible,
                         Time now);

 private:
  static constexpr std::size_t ways = 4;

  void sample(cache::Scope scope, std::string_view name, Time now);
  void age(Time now);

  std::vector<std::array<Count, ways>> buckets_{256};
  std::uint64_t until_sample_ = 1;
  std::uint64_t period_ = 1;
  std::uint64_t samples_ = 0;
  Time period_set_ = long_ago;
  Time aged_ = long_ago;
};

}  // namespace nearside::core
