// Walks through a frame that a scanner has found complete.
#pragma once

#include <optional>
#include <vector>

#include "nearside/resp/protocol.hpp"

namespace nearside::resp {

// A scalar, or the header of an aggregate.
struct Token {
  char type = '_';           // every kind of null reads as '_'
  std::string_view text;     // a scalar's content
  std::size_t children = 0;  // the values that follow and belong to it; a map's pair counts two
  std::string_view bytes;    // the token as it was encoded
};

class Reader {
 public:
  explicit Reader(std::string_view frame) : rest_(frame) {}

  bool done() const { return rest_.empty(); }

  // Past the end these give a null and no bytes, so an unexpected reply cannot be overrun.
  Token next();
  std::string_view next_value();  // with all that it contains, as it was encoded

  // The bulk strings that come next, if any, up to `most`. It is far quicker than next() for each.
  struct Run {
    std::size_t count = 0;
    std::string_view bytes;
  };
  Run next_strings(std::size_t most);

 private:
  std::string_view rest_;
};

inline bool is_error(std::string_view frame) {
  return frame.starts_with('-') || frame.starts_with('!');
}
inline bool is_null(std::string_view frame) {
  return frame.starts_with('_') || frame.starts_with("$-1") || frame.starts_with("*-1");
}

// These two take an error's text, which may have come from inside a script.
bool is_wrong_type(std::string_view error);
bool is_lack_of_rights(std::string_view error);

std::string_view text_of(std::string_view frame);  // without a verbatim string's format
std::optional<std::int64_t> integer_of(std::string_view frame);

// The encoded values in an aggregate.
std::vector<std::string_view> elements_of(std::string_view frame);

// The content of every scalar in a frame, at any depth.
std::vector<std::string_view> scalars_of(std::string_view frame);

// The encoded value under `name` in a map of either protocol, or nothing.
std::string_view field_of(std::string_view frame, std::string_view name);

}  // namespace nearside::resp
