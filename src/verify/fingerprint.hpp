// Tells whether two replies to one read say the same, without keeping either.
#pragma once

#include "nearside/command/call.hpp"

namespace nearside::core {

// The order of a set's members and of a hash's fields plays no part in it.
std::uint64_t fingerprint(const command::Call& call, std::string_view frame);

}  // namespace nearside::core
