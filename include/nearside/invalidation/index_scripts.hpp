// The commands that read and change the tag index. No I/O. docs/tags.md gives the protocol.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "nearside/jobs/job.hpp"
#include "nearside/rules/ttl_policy.hpp"

namespace nearside::invalidation {

using Command = core::Job::Command;
using Commands = core::Job::Commands;
using Strings = std::vector<std::string>;

using rules::no_ttl;

inline constexpr std::int64_t first_check_ms = 2000;

// Scripts are sent whole, so that no reply can be NOSCRIPT and a pipeline stays in order.
Command eval(std::string_view script, const Strings& keys, resp::Args args,
             command::Flags flags = 0);

Commands unlinks(std::span<const std::string> keys, bool on_cluster, command::Flags flags);
Commands revocations(std::span<const std::string> keys,
                     bool on_cluster);  // of leases and life records

std::string tag_at_once(std::string_view key, const Strings& indexes);  // on one server
Commands enlist(std::string_view key, std::int64_t ttl_ms, const Strings& indexes);

Command ttl_for_tagging(const std::string& key);  // a PTTL that needs the right to write the key

// A key in an index, as it was read. Its score changes whenever it is added again.
struct Member {
  std::string index;
  std::string key;
  std::string score;

  int round() const;  // of checks; see Verdict
};

// From pairs of key and score.
void read_members(const std::string& index, std::span<const std::string_view> pairs,
                  std::vector<Member>& members);

// What is to become of a member, unless it has been added again since it was read.
struct Verdict {
  static constexpr int rounds = 32;

  Member member;
  bool stays = false;
  std::int64_t ttl_ms = 0;   // that its index must outlive; -2 leaves its expiry alone
  std::int64_t wait_ms = 0;  // until the next check
  int round = 0;             // is kept in the score's low bits
};

// Also brings the agenda up to date, for the members' indexes and for `visited`. They are not due
// again before `pause` has passed.
Commands settle(std::span<const Verdict> verdicts, Duration pause, const Strings& visited = {});

// Replies with Redis's time as a score, the milliseconds until the agenda's next index is due (-1
// if it is empty), and the indexes that are. Other sidecars are kept off those for three seconds.
Command take_due(std::size_t bucket);

// A command that changes nothing, and whose second word is a key.
Command read_command(std::initializer_list<std::string_view> words);

}  // namespace nearside::invalidation
