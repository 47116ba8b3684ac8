// Sizes, durations, counts and switches, as people write them. Bad text throws config::Error.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "nearside/base/clock.hpp"

namespace nearside::config {

// As in redis.conf and Kubernetes: k, m and g are powers of 1000; kb, Ki and KiB powers of 1024.
std::size_t parse_size(std::string_view text);
Duration parse_duration(std::string_view text);  // "250ms", "1.5 s", "1m30s"
std::size_t parse_count(std::string_view text);
double parse_fraction(std::string_view text);  // "0.01" or "1%"
bool parse_switch(std::string_view text);

std::string format_fraction(double fraction);
std::string format_size(std::size_t bytes);
std::string format_duration(Duration duration);

std::string_view trim(std::string_view text);

}  // namespace nearside::config
