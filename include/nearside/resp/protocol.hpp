// Types that all RESP code shares.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

namespace nearside::resp {

enum class Protocol : std::uint8_t { resp2 = 2, resp3 = 3 };

enum class Scan : std::uint8_t { complete, incomplete, invalid };

// A command's name and arguments.
using Args = std::span<const std::string_view>;

}  // namespace nearside::resp
