// The TTL that a rule gives a write of a string. No I/O.
#pragma once

#include <deque>
#include <map>
#include <string>

#include "nearside/command/call.hpp"
#include "nearside/config/rules.hpp"

namespace nearside::rules {

inline constexpr std::int64_t no_ttl = -1;

class TtlPolicy {
 public:
  explicit TtlPolicy(const config::Rules& rules) : rules_(rules) {}

  // In milliseconds, or no_ttl. A SET NX may be a lock, whose holder counts on its exact life.
  std::int64_t ttl_for(std::string_view key, std::int64_t asked_ms, bool is_nx);

  // For adaptive_ttl: from a lease to its write.
  void note_recompute(std::string_view key, Duration took);

  // SET, SETEX, PSETEX or MSET with those TTLs. Empty if it is to stay as it is, which also goes
  // for one that Redis will find fault with. An MSET becomes a script that declares its keys.
  std::string rewrite(resp::Args args);

 private:
  struct Recomputes {
    std::deque<Duration> latest;
    Duration p95{};
  };

  Duration default_for(const config::Rule& rule) const;
  std::string rewrite_set(resp::Args args);
  std::string rewrite_mset(resp::Args args);

  const config::Rules& rules_;
  std::map<std::string, Recomputes, std::less<>> recomputes_;  // by a rule's prefix
};

}  // namespace nearside::rules
