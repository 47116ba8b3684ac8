#include "nearside/resp/downgrade.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::resp {
namespace {

// Rewrites the next value token by token. It does not recurse, so depth costs nothing.
void downgrade_value(Reader& reader, Shape shape, Buffer& out) {
  for (std::size_t missing = 1; missing > 0 && !reader.done(); --missing) {
    const Reader::Run strings = reader.next_strings(missing);
    out.append(strings.bytes);
    missing -= strings.count;
    if (missing == 0 || reader.done()) return;
    const Token token = reader.next();
    missing += token.children;
    switch (token.type) {
      case '_':
        if (token.bytes[0] != '_') {
          out.append(token.bytes);
        } else if (shape == Shape::null_array || (shape == Shape::pending && reader.done())) {
          out.append("*-1\r\n");
        } else {
          out.append("$-1\r\n");
        }
        break;
      case '%':
      case '~':
      case '>': write_array(out, token.children); break;
      case ',':
      case '(': write_bulk(out, token.text); break;
      case '=': write_bulk(out, text_of(token.bytes)); break;
      case '#': write_integer(out, token.text == "t" ? 1 : 0); break;
      case '!': out.append(error(token.text)); break;
      case '|':
        for (std::size_t i = 1; i < token.children; ++i, --missing) reader.next_value();
        break;
      default: out.append(token.bytes);
    }
  }
}

bool holds_pairs(std::string_view frame) {
  Reader reader(frame);
  if (reader.next().type != '*') return false;
  while (!reader.done()) {
    const Token pair = reader.next();
    if (pair.type != '*' || pair.children != 2) return false;
    reader.next_value();
    reader.next_value();
  }
  return true;
}

}  // namespace

void downgrade(std::string_view frame, Shape shape, Buffer& out) {
  Reader reader(frame);
  if (shape == Shape::pairs && holds_pairs(frame)) {
    const std::size_t pairs = reader.next().children;
    write_array(out, 2 * pairs);
    for (std::size_t i = 0; i < pairs; ++i) {
      reader.next();
      downgrade_value(reader, Shape::plain, out);
      downgrade_value(reader, Shape::plain, out);
    }
  } else if (shape == Shape::streams && frame.starts_with('%')) {
    const std::size_t streams = reader.next().children / 2;
    write_array(out, streams);
    for (std::size_t i = 0; i < streams; ++i) {
      write_array(out, 2);
      downgrade_value(reader, Shape::null_array, out);
      downgrade_value(reader, Shape::null_array, out);
    }
  } else {
    downgrade_value(reader, shape == Shape::streams ? Shape::null_array : shape, out);
  }
}

void write_results(Buffer& out, std::string_view frame, std::span<const Shape> shapes,
                   Protocol protocol) {
  Reader reader(frame);
  const Token header = reader.next();
  if (header.type != '*' || header.children != shapes.size()) {
    write_reply(out, frame, Shape::null_array, protocol);
    return;
  }
  out.append(header.bytes);
  for (const Shape shape : shapes) write_reply(out, reader.next_value(), shape, protocol);
}

}  // namespace nearside::resp
