// The command table.
#pragma once

#include <span>

#include "nearside/command/spec.hpp"

namespace nearside::command {

std::span<const Spec> all_specs();

// The row for a command name in any case, or null.
const Spec* find_spec(std::string_view name);

// A small number for a row, which stands for the command in cache keys.
std::uint16_t id_of(const Spec& spec);

}  // namespace nearside::command
