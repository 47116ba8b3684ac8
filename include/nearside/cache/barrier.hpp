// The latest event of some kind, which entries must be known to be no older than.
#pragma once

#include "nearside/cache/entry.hpp"

namespace nearside::cache {

// The scope of an event that came on a connection other than a lane.
inline constexpr Scope no_lane = 0;
// For what no lane's wire brings news of. Every event holds it back.
inline constexpr Scope any_lane = UINT32_MAX;

// A lane is not held back by its own events: the invalidations from before them came first on the
// same wire.
class Barrier {
 public:
  void raise(Time when, Scope source) {
    if (source != source_) elsewhere_ = std::max(elsewhere_, std::min(when, latest_));
    if (when < latest_) return;
    latest_ = when;
    source_ = source;
  }
  Time for_lane(Scope lane) const { return lane == source_ ? elsewhere_ : latest_; }

 private:
  Time latest_ = long_ago;
  Scope source_ = no_lane;
  Time elsewhere_ = long_ago;  // the latest event that did not come from source_
};

}  // namespace nearside::cache
