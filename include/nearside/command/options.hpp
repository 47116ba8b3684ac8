// Options that several commands have in common.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace nearside::command {

// A number of milliseconds, and the error for an option that has none.
std::optional<std::int64_t> parse_ms(std::string_view text, std::int64_t least);
std::string needs_ms(std::string_view option, std::int64_t least);

bool is_comparison(std::string_view option);  // IFEQ and its like

}  // namespace nearside::command
