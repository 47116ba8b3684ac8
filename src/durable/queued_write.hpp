// A write that has been accepted but is not yet in Redis, and its records in the log. No I/O.
#pragma once

#include <variant>

#include "nearside/command/call.hpp"
#include "nearside/config/rules.hpp"
#include "nearside/invalidation/write_scripts.hpp"

namespace nearside::durable {

using Name = std::pair<int, std::string>;  // a database and a key

struct QueuedWrite {
  std::int64_t number = 0;
  Name name;
  std::string value = {};
  std::int64_t deadline_ms = 0;  // Unix time; 0 if it has none
  bool is_eventual = false;
  invalidation::Strings indexes = {};
  std::optional<invalidation::Life> life = {};
  std::optional<config::Priority> priority = {};  // for this process, and so not in the log
  bool sets_priority = false;  // as every CACHE.SET does, if only back to the rule's

  std::size_t cost() const;
  bool is_plain() const { return indexes.empty() && !life; }
  bool has_expired() const { return deadline_ms != 0 && deadline_ms <= unix_ms(); }
};

// The writes that a command stands for, without their numbers. None if it is conditional, or in any
// other way not one that can wait.
std::vector<QueuedWrite> parse_writes(resp::Args args, int database, const config::Rules& rules,
                                      rules::TtlPolicy& ttls);

std::string write_record(const QueuedWrite& write);
std::string done_record(const std::vector<std::int64_t>& numbers);

// Gives a write, or the numbers of those that are done. Throws codec::Unreadable.
std::variant<QueuedWrite, std::vector<std::int64_t>> read_record(std::string_view bytes);

}  // namespace nearside::durable
