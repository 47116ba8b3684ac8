#include "nearside/resp/inline_command.hpp"

#include <charconv>

namespace nearside::resp {
namespace {

constexpr std::string_view spaces = " \t\r\n\v\f";

// Consumes what follows a backslash between double quotes.
char take_escape(std::string_view& line) {
  if (line.size() >= 3 && line[0] == 'x') {
    unsigned char byte = 0;
    const char* end = &line[2] + 1;
    if (std::from_chars(&line[1], end, byte, 16).ptr == end) {
      line.remove_prefix(3);
      return static_cast<char>(byte);
    }
  }
  const char c = line[0];
  line.remove_prefix(1);
  const std::size_t known = std::string_view("nrtba").find(c);
  return known == std::string_view::npos ? c : "\n\r\t\b\a"[known];
}

// Consumes up to the closing quote, which must also end the word.
bool take_quoted(std::string_view& line, char quote, std::string& word) {
  while (!line.empty()) {
    char c = line[0];
    line.remove_prefix(1);
    if (c == quote) return line.empty() || spaces.find(line[0]) != std::string_view::npos;
    if (c == '\\' && !line.empty() && (quote == '"' || line[0] == '\'')) c = take_escape(line);
    word += c;
  }
  return false;
}

}  // namespace

std::optional<std::vector<std::string>> split_inline(std::string_view line) {
  std::vector<std::string> words;
  for (;;) {
    const std::size_t start = line.find_first_not_of(spaces);
    if (start == std::string_view::npos) return words;
    line.remove_prefix(start);
    std::string& word = words.emplace_back(line.substr(0, line.find_first_of(" \t\r\n\"'")));
    line.remove_prefix(word.size());
    if (line.starts_with('"') || line.starts_with('\'')) {
      const char quote = line[0];
      line.remove_prefix(1);
      if (!take_quoted(line, quote, word)) return std::nullopt;
    }
  }
}

}  // namespace nearside::resp
