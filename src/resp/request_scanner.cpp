#include "nearside/resp/request_scanner.hpp"

#include <limits>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::resp {
namespace {

constexpr std::size_t longest_line = 64 << 10;
constexpr std::int64_t login_args = 10;
constexpr std::int64_t login_arg_size = 16 << 10;
constexpr std::size_t args_worth_keeping = 4096;
constexpr std::size_t bytes_worth_keeping = 128 << 10;
constexpr std::int64_t not_a_number = std::numeric_limits<std::int64_t>::max();

Scan reject(Request& request, std::string_view why) {
  request.error = "ERR Protocol error: " + std::string(why);
  return Scan::invalid;
}

struct Header {
  std::int64_t number = not_a_number;
  std::size_t end = 0;  // just past the line, or 0 if it has not all arrived
};

// Reads the line "<type><number>\r\n" that starts at `at`.
inline Header read_header(std::string_view input, std::size_t at) {
  // Nearly every header is a few digits.
  std::size_t i = at + 1;
  std::int64_t number = 0;
  for (; i < input.size() && i < at + 10 && is_digit(input[i]); ++i) {
    number = number * 10 + (input[i] - '0');
  }
  if (i + 1 < input.size() && input[i] == '\r' && i > at + 1 && input[at + 1] != '0') {
    return {number, i + 2};
  }
  const std::size_t cr = input.find('\r', at);
  if (cr == std::string_view::npos || cr + 1 == input.size()) return {};
  return {parse_integer(input.substr(at + 1, cr - at - 1)).value_or(not_a_number), cr + 2};
}

// These two say what is wrong, or return null.
const char* check_count(const Header& count, const RequestLimits& limits) {
  if (count.number > std::numeric_limits<int>::max()) return "invalid multibulk length";
  if (!limits.authenticated && count.number > login_args) return "unauthenticated multibulk length";
  return nullptr;
}

const char* check_length(const Header& length, const RequestLimits& limits) {
  const auto size = static_cast<std::size_t>(length.number);
  if (length.number < 0 || size > limits.size) return "invalid bulk length";
  if (!limits.authenticated && length.number > login_arg_size) return "unauthenticated bulk length";
  // The allowance lets a value of exactly the limit through, with its command and key.
  if (length.end + size > limits.size + longest_line)
    return "request is larger than limits.request_size";
  return nullptr;
}

// Of the header of an argument. `before` bytes of its request came ahead of the input.
inline Scan check_argument(std::string_view input, std::size_t at, const Header& length,
                           const RequestLimits& limits, Request& request, std::size_t before = 0) {
  if (length.end == 0) {
    return input.size() - at > longest_line ? reject(request, "too big bulk count string")
                                            : Scan::incomplete;
  }
  if (input[at] != '$')
    return reject(request, std::string("expected '$', got '") + input[at] + "'");
  const char* fault = check_length({length.number, before + length.end}, limits);
  return fault != nullptr ? reject(request, fault) : Scan::complete;
}

// Redis does not look at the bytes that end a line, but other servers do.
bool ends_line(std::string_view input, std::size_t end) {
  return input[end - 2] == '\r' && input[end - 1] == '\n';
}

void rewrite(Request& request) {
  request.rewritten = command(request.args);
  request.bytes = request.rewritten;
  request.args = split_request(request.bytes);
}

Scan scan_inline(std::string_view input, const RequestLimits& limits, Request& request) {
  const std::size_t newline = input.substr(0, longest_line + 2).find('\n');
  const bool whole = newline != std::string_view::npos;
  if (whole ? newline > limits.size : input.size() > longest_line) {
    return reject(request, "too big inline request");
  }
  if (!whole) return Scan::incomplete;
  const std::string_view line = input.substr(0, newline);
  if (line.find('\0') != std::string_view::npos) {
    return reject(request, "NUL byte in inline request");
  }
  const auto words = split_inline(line, limits.quoting);
  if (!words) return reject(request, "unbalanced quotes in request");
  request.args.assign(words->begin(), words->end());
  request.consumed = newline + 1;
  rewrite(request);
  return Scan::complete;
}

}  // namespace

std::vector<std::string_view> split_request(std::string_view bytes) {
  Reader reader(bytes);
  std::vector<std::string_view> args(reader.next().children);
  for (std::string_view& arg : args) arg = reader.next().text;
  return args;
}

Scan RequestScanner::scan(std::string_view input, const RequestLimits& limits, Request& request) {
  if (input.empty()) return Scan::incomplete;
  if (request.args.capacity() > args_worth_keeping ||
      request.rewritten.capacity() > bytes_worth_keeping) {
    request.args = std::vector<std::string_view>();
    std::string().swap(request.rewritten);
  }
  request.was_inline = input[0] != '*';
  if (request.was_inline) return scan_inline(input, limits, request);
  if (resume_at_ != 0) {
    // A resumed scan only finds the end. One more pass then collects all the arguments.
    const Scan result = scan_array(input, limits, request);
    if (result != Scan::complete) return result;
  }
  return scan_array(input, limits, request);
}

Scan RequestScanner::scan_array(std::string_view input, const RequestLimits& limits,
                                Request& request) {
  request.args.clear();
  const bool resumed = resume_at_ != 0;
  std::size_t at = resume_at_;
  std::int64_t missing = missing_args_;
  bool well_formed = true;
  if (!resumed) {
    const Header count = read_header(input, 0);
    if (count.end == 0) {
      return input.size() > longest_line ? reject(request, "too big mbulk count string")
                                         : Scan::incomplete;
    }
    if (const char* fault = check_count(count, limits)) return reject(request, fault);
    at = count.end;
    missing = count.number;
    well_formed = ends_line(input, at);
  }
  for (; missing > 0; --missing) {
    const Header length = read_header(input, at);
    if (const Scan result = check_argument(input, at, length, limits, request);
        result != Scan::complete) {
      if (result == Scan::invalid) return result;
      least_size_ = input.size();
      break;
    }
    const auto size = static_cast<std::size_t>(length.number);
    const std::size_t end = length.end + size + 2;
    least_size_ = end;
    if (end > input.size()) break;
    request.args.emplace_back(&input[length.end], size);
    well_formed = well_formed && input[length.end - 1] == '\n' && ends_line(input, end);
    at = end;
  }
  if (missing > 0) {
    resume_at_ = at;
    missing_args_ = missing;
    return Scan::incomplete;
  }
  resume_at_ = 0;
  request.consumed = at;
  request.bytes = input.substr(0, at);
  if (!well_formed && !resumed) rewrite(request);
  return Scan::complete;
}

Unfinished RequestScanner::scan_head(std::string_view input, Request& request) const {
  constexpr std::size_t most_stand_ins = 64;
  request.args.clear();
  for (std::size_t at = read_header(input, 0).end; at < resume_at_;) {
    const Header length = read_header(input, at);
    at = length.end + request.args.emplace_back(&input[length.end], length.number).size() + 2;
  }
  const Unfinished unfinished{request.args.size(), std::min(missing_args(), most_stand_ins),
                              missing_args(), least_size_};
  request.args.resize(unfinished.known + unfinished.stand_ins);
  request.consumed = resume_at_;
  rewrite(request);
  return unfinished;
}

Scan RestScanner::scan(std::string_view input, const RequestLimits& limits, Request& request) {
  std::size_t& at = request.consumed;
  for (at = 0;; --missing_args_) {
    const std::size_t content = std::min(content_left_, input.size() - at);
    at += content;
    content_left_ -= content;
    if (content_left_ > 0) return Scan::incomplete;
    if (missing_args_ == 0) return Scan::complete;

    const std::string_view rest = input.substr(at);
    const Header length = read_header(rest, 0);
    if (const Scan result = check_argument(rest, 0, length, limits, request, size_);
        result != Scan::complete)
      return result;
    content_left_ = length.end + static_cast<std::size_t>(length.number) + 2;
    size_ += content_left_;
  }
}

}  // namespace nearside::resp
