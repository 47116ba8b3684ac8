#include "nearside/resp/reader.hpp"

#include <algorithm>

#include "nearside/base/text.hpp"

namespace nearside::resp {

Token Reader::next() {
  const std::size_t cr = rest_.find('\r');
  if (cr == std::string_view::npos) return {};
  Token token;
  token.type = rest_[0];
  token.text = rest_.substr(1, cr - 1);
  std::size_t end = std::min(cr + 2, rest_.size());
  const auto size = [&] { return static_cast<std::size_t>(parse_integer(token.text).value_or(0)); };
  if (is_null(rest_)) {
    token.type = '_';
    token.text = {};
  } else {
    switch (token.type) {
      case '$':
      case '=':
      case '!':
        token.text = rest_.substr(end, size());
        end += token.text.size() + 2;
        break;
      case '*':
      case '~':
      case '>': token.children = size(); break;
      case '%': token.children = 2 * size(); break;
      case '|': token.children = 2 * size() + 1; break;
      default: break;
    }
  }
  token.bytes = rest_.substr(0, end);
  rest_.remove_prefix(token.bytes.size());
  return token;
}

std::string_view Reader::next_value() {
  const std::string_view start = rest_;
  for (std::size_t missing = 1; missing > 0 && !done(); --missing) missing += next().children;
  return start.substr(0, start.size() - rest_.size());
}

Reader::Run Reader::next_strings(std::size_t most) {
  Run run;
  std::size_t end = 0;
  for (; run.count < most && end < rest_.size() && rest_[end] == '$'; ++run.count) {
    std::size_t at = end + 1;
    std::size_t size = 0;
    for (; at < rest_.size() && is_digit(rest_[at]); ++at)
      size = size * 10 + static_cast<std::size_t>(rest_[at] - '0');
    if (at == end + 1) break;  // a null
    end = at + size + 4;
  }
  run.bytes = rest_.substr(0, end);
  rest_.remove_prefix(run.bytes.size());
  return run;
}

// Redis 6 puts words of its own before a script's error.
bool is_wrong_type(std::string_view error) {
  return error.starts_with("WRONGTYPE") || error.find(": WRONGTYPE ") != std::string_view::npos;
}

// Redis 7.2 changed its words.
bool is_lack_of_rights(std::string_view error) {
  return error.starts_with("NOPERM") ||
         error.find("The user executing the script") != std::string_view::npos ||
         error.find("ACL failure in script") != std::string_view::npos;
}

std::string_view text_of(std::string_view frame) {
  const Token token = Reader(frame).next();
  constexpr std::size_t format_size = 4;
  if (token.type == '=') return token.text.substr(std::min(format_size, token.text.size()));
  return token.text;
}

std::optional<std::int64_t> integer_of(std::string_view frame) {
  if (!frame.starts_with(':')) return std::nullopt;
  return parse_integer(text_of(frame));
}

std::vector<std::string_view> elements_of(std::string_view frame) {
  Reader reader(frame);
  std::vector<std::string_view> elements(reader.next().children);
  for (std::string_view& element : elements) element = reader.next_value();
  return elements;
}

std::vector<std::string_view> scalars_of(std::string_view frame) {
  std::vector<std::string_view> texts;
  for (Reader reader(frame); !reader.done();) {
    const Token token = reader.next();
    if (token.type != '*' && token.type != '%' && token.type != '~') texts.push_back(token.text);
  }
  return texts;
}

std::string_view field_of(std::string_view frame, std::string_view name) {
  Reader reader(frame);
  for (std::size_t pairs = reader.next().children / 2; pairs > 0; --pairs) {
    const bool found = text_of(reader.next_value()) == name;
    const std::string_view value = reader.next_value();
    if (found) return value;
  }
  return {};
}

}  // namespace nearside::resp
