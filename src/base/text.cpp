#include "nearside/base/text.hpp"

#include <algorithm>
#include <array>
#include <charconv>

#include <fmt/format.h>

#include "nearside/base/random.hpp"

namespace nearside {
namespace {

// Matches `c` against the class that follows a '[', and consumes the class.
bool class_matches(std::string_view& pattern, char c) {
  const bool negated = pattern.starts_with('^');
  if (negated) pattern.remove_prefix(1);
  bool found = false;
  while (!pattern.empty() && pattern[0] != ']') {
    if (pattern[0] == '\\' && pattern.size() >= 2) {
      found = found || pattern[1] == c;
      pattern.remove_prefix(2);
    } else if (pattern.size() >= 3 && pattern[1] == '-') {
      const auto [low, high] = std::minmax(pattern[0], pattern[2]);
      found = found || (c >= low && c <= high);
      pattern.remove_prefix(3);
    } else {
      found = found || pattern[0] == c;
      pattern.remove_prefix(1);
    }
  }
  if (!pattern.empty()) pattern.remove_prefix(1);
  return found != negated;
}

// Matches `c` against the pattern's first element, which is not a star, and consumes that.
bool element_matches(std::string_view& pattern, char c) {
  char wanted = pattern[0];
  pattern.remove_prefix(1);
  if (wanted == '?') return true;
  if (wanted == '[') return class_matches(pattern, c);
  if (wanted == '\\' && !pattern.empty()) {
    wanted = pattern[0];
    pattern.remove_prefix(1);
  }
  return wanted == c;
}

}  // namespace

std::string to_lower(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = to_lower(c);
  return lower;
}

bool is_word(std::string_view argument, std::string_view word) {
  if (argument.size() < word.size()) return false;
  if (argument.size() > word.size() && argument[word.size()] != '\0') return false;
  return std::equal(word.begin(), word.end(), argument.begin(),
                    [](char wanted, char given) { return wanted == to_lower(given); });
}

std::optional<std::int64_t> parse_integer(std::string_view text) {
  if (text.empty() || (text[0] == '0' && text.size() > 1) || text.starts_with("-0")) return {};
  std::int64_t value = 0;
  const char* end = text.data() + text.size();
  const auto result = std::from_chars(text.data(), end, value);
  if (result.ec != std::errc() || result.ptr != end) return {};
  return value;
}

bool glob_matches(std::string_view pattern, std::string_view text) {
  // Only the latest star is ever retried, so no pattern takes exponential time.
  bool seen_star = false;
  std::string_view pattern_after_star;
  std::string_view text_after_star;
  while (!text.empty()) {
    if (pattern.starts_with('*')) {
      pattern.remove_prefix(1);
      seen_star = true;
      pattern_after_star = pattern;
      text_after_star = text;
    } else if (!pattern.empty() && element_matches(pattern, text[0])) {
      text.remove_prefix(1);
    } else if (seen_star) {
      text_after_star.remove_prefix(1);
      pattern = pattern_after_star;
      text = text_after_star;
    } else {
      return false;
    }
  }
  return pattern.find_first_not_of('*') == std::string_view::npos;
}

std::string printable(std::string_view text) {
  std::string safe;
  for (const char c : text) {
    if (c >= ' ' && c <= '~') {
      safe += c;
    } else {
      safe += fmt::format("\\x{:02x}", static_cast<unsigned char>(c));
    }
  }
  return safe;
}

std::string json_string(std::string_view text) {
  std::string quoted = "\"";
  for (const char c : text) {
    if (c == '"' || c == '\\') quoted += '\\';
    if (static_cast<unsigned char>(c) < ' ') {
      quoted += fmt::format("\\u{:04x}", int{c});
    } else {
      quoted += c;
    }
  }
  return quoted + '"';
}

std::string unique_token() {
  const std::array halves{chance(), chance()};
  return fmt::format("{:016x}{:016x}", halves[0], halves[1]);
}

bool same_secret(std::string_view given, std::string_view expected) {
  if (expected.empty()) return given.empty();
  volatile std::size_t difference = given.size() ^ expected.size();
  for (std::size_t i = 0; i < given.size(); ++i) {
    difference = difference | static_cast<unsigned char>(given[i] ^ expected[i % expected.size()]);
  }
  return difference == 0;
}

}  // namespace nearside
