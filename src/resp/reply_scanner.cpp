#include "nearside/resp/reply_scanner.hpp"

#include <limits>

#include "nearside/base/text.hpp"

namespace nearside::resp {

Scan ReplyScanner::scan(std::string_view input) {
  if (missing_ == 0) {
    at_ = string_end_ = 0;
    missing_ = 1;
    stray_pushes_.clear();
  }
  while (missing_ > 0) {
    const Scan result = scan_value(input);
    if (result != Scan::complete) return result;
    if (missing_after_push_ != 0 && missing_ == missing_after_push_) {
      stray_pushes_.back().end = at_;
      missing_after_push_ = 0;
    }
  }
  return Scan::complete;
}

// Passes over one scalar, or over the header of an aggregate.
Scan ReplyScanner::scan_value(std::string_view input) {
  if (at_ == input.size()) return Scan::incomplete;
  const char type = input[at_];
  bool is_line = false;
  switch (type) {
    case '+':
    case '-':
    case ':':
    case '_':
    case ',':
    case '#':
    case '(': is_line = true; break;
    case '$':
    case '=':
    case '!':
    case '*':
    case '~':
    case '>':
    case '%':
    case '|': break;
    default: return Scan::invalid;
  }
  const std::size_t cr = input.find('\r', at_);
  if (cr == std::string_view::npos || cr + 1 == input.size()) {
    string_end_ = input.size();
    return Scan::incomplete;
  }
  if (input[cr + 1] != '\n') return Scan::invalid;
  std::size_t end = cr + 2;

  const auto number = is_line ? -1 : parse_integer(input.substr(at_ + 1, cr - at_ - 1));
  if (!number || *number < -1 || *number > std::numeric_limits<std::uint32_t>::max()) {
    return Scan::invalid;
  }
  const auto size = static_cast<std::size_t>(*number);
  if (*number == -1) {
    if (!is_line && type != '$' && type != '*') return Scan::invalid;
  } else if (type == '$' || type == '=' || type == '!') {
    end += size + 2;
    if (end > input.size()) {
      string_end_ = end;
      return Scan::incomplete;
    }
  } else if (type == '%') {
    missing_ += 2 * size;
  } else if (type == '|') {
    missing_ += 2 * size + 1;  // attributes come before the value that they describe
  } else {
    if (type == '>' && at_ > 0 && size == 2 && missing_after_push_ == 0) {
      constexpr std::string_view kind = "$10\r\ninvalidate\r\n";
      const std::string_view next = input.substr(end, kind.size());
      if (kind.starts_with(next)) {
        if (next.size() < kind.size()) return Scan::incomplete;
        stray_pushes_.push_back({at_, at_});
        missing_after_push_ = missing_++;
      }
    }
    missing_ += size;
  }
  --missing_;
  at_ = end;
  return Scan::complete;
}

}  // namespace nearside::resp
