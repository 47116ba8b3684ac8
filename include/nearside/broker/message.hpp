// What one region tells the others to invalidate. docs/regions.md gives the format.
#pragma once

#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

namespace nearside::broker {

enum class Selector : std::uint8_t { key, tag, prefix, pattern };

std::optional<Selector> parse_selector(std::string_view word);

struct Message {
  std::string origin;  // the region where it has been applied already, if any
  std::optional<int> database;
  Selector selector = Selector::key;
  std::vector<std::string> args;

  bool operator==(const Message&) const = default;
};

class BadMessage : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// As several messages if its arguments are many. Both throw BadMessage.
std::vector<std::string> encode(const Message& message);
Message decode(std::string_view text);

}  // namespace nearside::broker
