// Words, numbers and globs, read the way Redis reads them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace nearside {

constexpr char to_lower(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}
constexpr bool is_digit(char c) {
  return c >= '0' && c <= '9';
}
std::string to_lower(std::string_view text);

// Whether an argument is the lower-case keyword `word`. Like Redis, this stops at a NUL byte.
bool is_word(std::string_view argument, std::string_view word);

// A decimal integer with no plus sign, space or leading zero.
std::optional<std::int64_t> parse_integer(std::string_view text);

// The glob of KEYS and SCAN: * ? [a-z] [^a] and backslash.
bool glob_matches(std::string_view pattern, std::string_view text);

// Text that is safe on one line of a log or an error: other bytes become \xNN.
std::string printable(std::string_view text);

// In quotes. The text must be UTF-8, as that from printable() is.
std::string json_string(std::string_view text);

// 32 hexadecimal digits that no other call, in any process, gives.
std::string unique_token();

// Takes the same time wherever the two differ.
bool same_secret(std::string_view given, std::string_view expected);

}  // namespace nearside
