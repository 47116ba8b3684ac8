#include "nearside/command/options.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"

namespace nearside::command {

std::optional<std::int64_t> parse_ms(std::string_view text, std::int64_t least) {
  const auto ms = parse_integer(text);
  return ms >= least && ms <= INT32_MAX ? ms : std::nullopt;
}

std::string needs_ms(std::string_view option, std::int64_t least) {
  return fmt::format("ERR {} needs a number of milliseconds, from {} to {}", option, least,
                     INT32_MAX);
}

bool is_comparison(std::string_view option) {
  return is_word(option, "ifeq") || is_word(option, "ifne") || is_word(option, "ifdeq") ||
         is_word(option, "ifdne");
}

}  // namespace nearside::command
