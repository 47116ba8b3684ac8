// Whose keys these are. A caller is shown only its own.
#pragma once

#include <cstdint>
#include <functional>

namespace nearside::insight {

// It outlasts connections and changes to a user's rights.
struct Owner {
  std::uint64_t user = 0;
  int database = 0;

  bool operator==(const Owner&) const = default;
};

using IsVisible = std::function<bool(Owner)>;

// Longer names are cut off.
inline constexpr std::size_t longest_shown = 512;

}  // namespace nearside::insight
