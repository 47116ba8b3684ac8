// The arguments of CACHE.SET. No I/O.
#pragma once

#include <optional>
#include <variant>

#include "nearside/config/rules.hpp"
#include "nearside/invalidation/write_scripts.hpp"
#include "nearside/proxy/client.hpp"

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

// Runs a write of a key, with whatever its rule has done before and after.
using AroundWrite =
    std::function<proxy::Step(proxy::Client&, const std::string_view& key, bool is_leased,
                              const std::function<proxy::Step()>& run)>;
using LeasedWrite = std::function<proxy::Step(proxy::Client&, const command::Call&, SetOptions)>;

// The options, or an error for the client.
std::variant<SetOptions, std::string> parse_set(resp::Args args);

// For CACHE.TAG too. Empty if they are in order.
std::string find_fault(const Strings& indexes);

}  // namespace nearside::invalidation
