// The scripts behind leases, and their replies. No I/O. docs/leases.md gives the format.
#pragma once

#include "nearside/invalidation/write_scripts.hpp"

namespace nearside::refill {

using invalidation::Command;
using invalidation::Commands;
using invalidation::Life;
using invalidation::Strings;
using invalidation::TaggedWrite;

inline constexpr std::string_view absent_mark = "absent";
inline constexpr std::string_view failed_mark = "failed";

struct LeaseRequest {
  std::string key;
  std::int64_t lease_ms = 10'000;
  Strings indexes = {};
  std::int64_t refresh_below_ms = -1;  // a value with no more TTL than this is to be refreshed
  bool has_waited = false;             // and so shares the fate of a load that failed
};

struct LeaseResult {
  enum class State : std::uint8_t { hit, miss, refresh, absent, failed, busy, timeout };

  State state = State::timeout;
  std::optional<std::string> value = {};
  std::string token = {};
  std::int64_t ttl_ms = -1;
  std::int64_t lease_left_ms = 0;  // of anybody's lease, or of a mark
  std::string lease = {};          // as it was found
  std::optional<Life> life = {};
};

Command take_lease(const LeaseRequest& request, std::string_view token);
LeaseResult read_lease_result(std::string_view reply);
std::string failure_in(std::string_view lease);  // the text of a failed_mark

// What a lease was granted with. Nothing if `lease` is not this token's.
struct Terms {
  std::int64_t lease_ms;
  Strings indexes;
};
std::optional<Terms> read_terms(std::string_view lease, std::string_view token);

// Gives a null unless the lease holds and the key is as it was.
Command write_under_lease(const TaggedWrite& write, std::string_view token);

// Gives 1 if the lease held. With a mark, that takes its place for a time; absent_mark needs the
// key to be as it was, and deletes it.
Command end_lease(const std::string& key, std::string_view token, std::string_view mark = "",
                  std::int64_t mark_ms = 0, std::string_view text = "");

// Removes the token's lease, or its absent_mark.
Command revoke_lease(const std::string& key, std::string_view token);

}  // namespace nearside::refill
