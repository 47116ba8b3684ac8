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

// Consumes from one quote to its match. False if there is none.
bool take_quoted(std::string_view& line, std::string& word) {
  const char quote = line[0];
  line.remove_prefix(1);
  while (!line.empty()) {
    char c = line[0];
    line.remove_prefix(1);
    if (c == quote) return true;
    if (c == '\\' && !line.empty() && (quote == '"' || line[0] == '\'')) c = take_escape(line);
    word += c;
  }
  return false;
}

bool take_word(std::string_view& line, Quoting quoting, std::string& word) {
  for (;;) {
    const std::string_view bare = line.substr(0, line.find_first_of(" \t\r\n\"'"));
    word += bare;
    line.remove_prefix(bare.size());
    if (!line.starts_with('"') && !line.starts_with('\'')) return true;
    if (!take_quoted(line, word)) return false;
    if (quoting == Quoting::ends_word)
      return line.empty() || spaces.find(line[0]) != std::string_view::npos;
  }
}

}  // namespace

std::optional<std::vector<std::string>> split_inline(std::string_view line, Quoting quoting) {
  std::vector<std::string> words;
  for (;;) {
    const std::size_t start = line.find_first_not_of(spaces);
    if (start == std::string_view::npos) return words;
    line.remove_prefix(start);
    if (!take_word(line, quoting, words.emplace_back())) return std::nullopt;
  }
}

}  // namespace nearside::resp
