#include "nearside/resp/writer.hpp"

#include <algorithm>
#include <charconv>

namespace nearside::resp {
namespace {

void write_size(Buffer& out, char type, std::size_t size) {
  write_header(out, type, static_cast<std::int64_t>(size));
}

}  // namespace

void write_header(Buffer& out, char type, std::int64_t number) {
  constexpr std::size_t longest_number = 20;
  char* begin = out.prepare(longest_number + 3).data();
  *begin = type;
  char* end = std::to_chars(begin + 1, begin + 1 + longest_number, number).ptr;
  *end++ = '\r';
  *end++ = '\n';
  out.commit(static_cast<std::size_t>(end - begin));
}

void write_integer(Buffer& out, std::int64_t value) {
  write_header(out, ':', value);
}

void write_array(Buffer& out, std::size_t size) {
  write_size(out, '*', size);
}

void write_map(Buffer& out, std::size_t pairs, Protocol protocol) {
  if (protocol == Protocol::resp2) {
    write_array(out, 2 * pairs);
  } else {
    write_size(out, '%', pairs);
  }
}

void write_bulk(Buffer& out, std::string_view bytes) {
  write_size(out, '$', bytes.size());
  out.append(bytes);
  out.append("\r\n");
}

void write_null(Buffer& out, Protocol protocol) {
  out.append(protocol == Protocol::resp2 ? "$-1\r\n" : "_\r\n");
}

void write_status(Buffer& out, std::string_view line) {
  out.append("+");
  out.append(line);
  out.append("\r\n");
}

void write_text(Buffer& out, std::string_view text, Protocol protocol) {
  if (protocol == Protocol::resp2) {
    write_bulk(out, text);
    return;
  }
  constexpr std::string_view format = "txt:";
  write_size(out, '=', format.size() + text.size());
  out.append(format);
  out.append(text);
  out.append("\r\n");
}

void write_command(Buffer& out, Args args) {
  write_array(out, args.size());
  for (const std::string_view arg : args) write_bulk(out, arg);
}

std::string error(std::string_view message) {
  std::string reply = "-" + std::string(message);
  std::ranges::replace_if(reply, [](char c) { return c == '\r' || c == '\n'; }, ' ');
  return reply + "\r\n";
}

std::string command(Args args) {
  Buffer out;
  write_command(out, args);
  return std::string(out.view());
}

std::string command(std::initializer_list<std::string_view> args) {
  return command(Args(args.begin(), args.size()));
}

}  // namespace nearside::resp
