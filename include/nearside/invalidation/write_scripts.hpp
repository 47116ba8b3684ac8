// The scripts that write a value together with what Nearside keeps about it. No I/O.
#pragma once

#include "nearside/config/rules.hpp"
#include "nearside/invalidation/index_scripts.hpp"

namespace nearside::invalidation {

// How a value was made, for deciding when to refresh it. It heads the key's life record, whose TTL
// is the value's plus `backup_ms`; one whose TTL does not fit is about an older value.
struct Life {
  std::int64_t ttl_ms = 0;
  std::int64_t stale_ms = 0;      // in Redis, the value lasts this much longer
  std::int64_t recompute_ms = 0;  // from the lease to the write
  std::int64_t backup_ms = 0;     // if not 0, a copy of the value follows the head

  static constexpr std::size_t longest_head = 96;
  static constexpr std::int64_t slack_ms = 20;  // the two are not written in the same instant
  std::string head() const;
  static std::optional<Life> parse(std::string_view record);
};

// A SET, and the indexes that its key is to be in.
struct TaggedWrite {
  // Adds the stale time to the TTL, and keeps a life record if anything will read it.
  void plan_life(const config::Rule& rule, Life planned);

  std::string key;
  std::string value;
  std::int64_t ttl_ms = no_ttl;
  std::string condition = {};  // "NX", "XX" or empty
  Strings indexes = {};
  std::optional<Life> life = {};
};

std::string plain_set(const TaggedWrite& write);  // for one without indexes or a life

// On a Cluster, only without indexes. It replies as CACHE.SET does.
std::string write_at_once(const TaggedWrite& write);

// For a Cluster, before and after enlist(). Both give a null if the condition fails, and the second
// gives 0 if the claim is gone.
Command claim(const TaggedWrite& write, std::string_view token);
Command commit(const TaggedWrite& write, std::string_view token);

// Runs `check`, and unless that returns, writes if the condition holds. In it, KEYS[3] is `guard`
// and ARGV[4] the token.
Command write_guarded(std::string_view check, const TaggedWrite& write, const std::string& guard,
                      std::string_view token);

}  // namespace nearside::invalidation
