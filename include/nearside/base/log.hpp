// The log, on standard error. Pass outside text through printable(), and never a secret.
#pragma once

#include <cstdint>
#include <string_view>

namespace nearside::log {

enum class Level : std::uint8_t { debug, info, warning, error, off };

void set_level(Level level);

void debug(std::string_view message);
void info(std::string_view message);
void warning(std::string_view message);
void error(std::string_view message);

}  // namespace nearside::log
