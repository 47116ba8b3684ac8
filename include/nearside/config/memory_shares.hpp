// How a limit on the process's memory is shared out. docs/operations.md gives the reasons.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <vector>

#include "nearside/config/settings.hpp"

namespace nearside::config {

struct MemoryShares {
  static constexpr std::size_t least_limit = 32 << 20;
  static constexpr std::size_t program = 16 << 20;  // with its libraries, at rest
  static constexpr std::size_t per_client = 2 << 10;

  std::size_t limit = SIZE_MAX;

  bool is_limited() const { return limit != SIZE_MAX; }
  // For requests and replies on their way. Beyond this, they take from the cache.
  std::size_t buffers() const { return std::min<std::size_t>(limit / 5, 256 << 20); }
  // They keep this much even when connections have taken all the rest.
  std::size_t least_buffers() const { return buffers() / 6; }
  // For whatever grows between two looks, and for what may go beyond the buffers' share.
  std::size_t slack() const { return std::clamp<std::size_t>(limit / 16, 4 << 20, 128 << 20); }
  std::size_t cache() const { return limit - std::min(limit, program + buffers() + slack()); }
  // A cgroup counts the kernel's socket buffers too, and each can grow to several MiB.
  bool limits_sockets() const { return limit < std::size_t{1} << 30; }
  // The cache never has to give this up. Its tables take a part of it.
  std::size_t least_cache() const { return limit / 32 + (1 << 20); }
  std::size_t filters() const { return limit / 8; }
  // Of one request or reply that cannot pass in pieces. Work on it makes several copies.
  std::size_t largest_whole() const { return is_limited() ? limit / 10 : SIZE_MAX; }
};

// A warning for each setting that asks for more than the limit allows. `source` names the limit.
std::vector<std::string> find_misfits(const Settings& settings, MemoryShares shares,
                                      std::string_view source);

}  // namespace nearside::config
