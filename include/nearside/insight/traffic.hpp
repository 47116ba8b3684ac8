// What clients do with which keys. Under load only a random sample is looked at, with a weight to
// match.
#pragma once

#include "nearside/insight/hot_keys.hpp"
#include "nearside/insight/prefixes.hpp"

namespace nearside::insight {

class Traffic {
 public:
  // Call it once for each event. If it is true, give the event to add().
  bool takes_sample() { return --until_sample_ == 0; }
  void add(Owner owner, std::string_view key, Event event, Time now);

  HotKeys& hot_keys() { return hot_keys_; }
  Prefixes& prefixes() { return prefixes_; }

 private:
  void draw_next(Time now);

  HotKeys hot_keys_;
  Prefixes prefixes_;
  std::uint64_t until_sample_ = 1;
  std::uint64_t period_ = 1;
  std::uint64_t samples_ = 0;
  Time period_set_ = long_ago;
};

}  // namespace nearside::insight
