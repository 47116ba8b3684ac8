// Whether the table vouches for a command with just these arguments.
#pragma once

#include "nearside/command/spec.hpp"
#include "nearside/resp/protocol.hpp"

namespace nearside::command {

// The arguments must be as many as the row asks for.
bool has_known_form(const Spec& spec, resp::Args args);

}  // namespace nearside::command
