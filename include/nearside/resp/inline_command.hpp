// Splits a command typed as one line into words, with Redis's quoting.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace nearside::resp {

// Nothing if the quotes do not balance.
std::optional<std::vector<std::string>> split_inline(std::string_view line);

}  // namespace nearside::resp
