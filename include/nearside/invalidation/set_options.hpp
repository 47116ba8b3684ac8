// The arguments of CACHE.SET. No I/O.
#pragma once

#include <optional>
#include <variant>

#include "nearside/config/rules.hpp"
#include "nearside/invalidation/write_scripts.hpp"

namespace nearside::invalidation {

// So that the script which adds a key to them stays short.
inline constexpr std::size_t most_indexes = 512;

struct SetOptions {
  TaggedWrite write;
  std::optional<config::Priority> priority;
  std::optional<config::Durability> durability;
  std::int64_t stale_ms = 0;
  std::optional<std::string> lease;
  bool is_local = false;
};

// The options, or an error for the client.
std::variant<SetOptions, std::string> parse_set(resp::Args args);

// Whether the options include this one, named in lower case. It is far cheaper than parse_set().
bool has_set_option(resp::Args args, std::string_view name);

// For CACHE.TAG too. Empty if they are in order.
std::string find_fault(const Strings& indexes);

}  // namespace nearside::invalidation
