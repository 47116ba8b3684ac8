// Some servers give SCAN cursors too large to leave room for a slot's number. Such a cursor is kept
// here, and the client gets a number that stands for it. If that is not known when it comes back,
// as at another sidecar, the shard starts over.
#pragma once

#include <map>
#include <string>

#include "nearside/base/hash.hpp"

namespace nearside::upstream {

class LargeCursors {
 public:
  static constexpr int bits = 44;  // of what shorten() gives

  std::uint64_t shorten(std::uint64_t cursor) {
    if (cursor < least) return cursor;
    const std::uint64_t stand_in = least + hash_bytes(std::to_string(cursor)) % least;
    kept_[stand_in % most_kept] = {stand_in, cursor};
    return stand_in;
  }

  std::uint64_t restore(std::uint64_t number) const {
    if (number < least) return number;
    const auto found = kept_.find(number % most_kept);
    return found != kept_.end() && found->second.stand_in == number ? found->second.cursor : 0;
  }

 private:
  struct Kept {
    std::uint64_t stand_in;
    std::uint64_t cursor;
  };

  static constexpr std::uint64_t least = std::uint64_t{1} << (bits - 1);
  static constexpr std::uint64_t most_kept = 4096;
  std::map<std::uint64_t, Kept> kept_;
};

}  // namespace nearside::upstream
