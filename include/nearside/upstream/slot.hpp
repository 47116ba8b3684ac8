// A Cluster's hash slots, and the replies that send a command to another node.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "nearside/config/address.hpp"

namespace nearside::upstream {

using Slot = std::int16_t;

inline constexpr Slot slot_count = 16384;
inline constexpr Slot no_slot = -1;

Slot slot_of(std::string_view key);

struct Redirect {
  enum class Kind : std::uint8_t { moved, ask, try_again };
  Kind kind;
  Slot slot = no_slot;
  config::Address address = {};  // its host is empty if it is that of the node that replied
};

std::optional<Redirect> parse_redirect(std::string_view reply);

}  // namespace nearside::upstream
