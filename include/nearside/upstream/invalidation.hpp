// Reads the push by which Redis announces changed keys to a tracking connection.
#pragma once

#include <string_view>

#include "nearside/resp/reader.hpp"

namespace nearside::upstream {

// False if the frame is not a push. Pushes of other kinds are passed over.
template <typename OnFlush, typename OnKey>
bool take_invalidation(std::string_view frame, const OnFlush& on_flush, const OnKey& on_key) {
  if (frame[0] != '>') return false;
  resp::Reader reader(frame);
  reader.next();
  if (reader.next().text != "invalidate") return true;
  const resp::Token keys = reader.next();
  if (keys.type == '_') on_flush();
  for (std::size_t i = 0; i < keys.children; ++i) {
    const std::string_view key = reader.next().text;
    // Up to 6.0.5, Redis announces a flush as a key of one NUL byte.
    if (key.size() == 1 && key[0] == '\0') on_flush();
    on_key(key);
  }
  return true;
}

}  // namespace nearside::upstream
