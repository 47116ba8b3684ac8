// LZ4 blocks, Zstandard frames and gzip streams.
#pragma once

#include <optional>
#include <string>

#include "nearside/config/rules.hpp"

namespace nearside::codec {

// Nothing unless it is smaller.
std::optional<std::string> shrink(config::Compression how, std::string_view plain);

// Throws Unreadable unless it gives exactly `size` bytes.
std::string expand(config::Compression how, std::string_view packed, std::size_t size);

}  // namespace nearside::codec
