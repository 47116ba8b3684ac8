// What callers did and saw in one round of faults, and the check of it against the promises.
//
// Most keys are logs: they are only appended to, each time with a new ID. So a log's last value in
// Redis says which writes survived, how often and in what order, and a read says which it has seen.
#pragma once

#include <bitset>
#include <map>

#include "nearside/base/clock.hpp"
#include "nearside/upstream/slot.hpp"
#include "support/process.hpp"

namespace nearside::test {

inline constexpr Duration staleness = std::chrono::milliseconds(200);
inline constexpr std::size_t id_size = 8;
inline constexpr int directly = -1;

enum class Outcome : std::uint8_t { done, did_not_run, unknown };

struct Event {
  int via = directly;  // the number of a sidecar's process
  Time began;
  Time ended;
  std::uint64_t pipeline = 0;
  std::size_t place = 0;  // in that
  Outcome outcome = Outcome::done;
  std::string key = {};
  std::string value = {};  // the ID that it wrote, or all that it read
};

// A write that replaces a value.
struct Put {
  Event event;
  Time expires = never;  // at the latest
  Time as_of = never;    // any invalidation that begins later must remove it, or refuse it
};

// A primary was killed while its replica lagged. Redis itself loses the writes in between.
struct Failover {
  Time replicated;
  Time killed;
  std::bitset<upstream::slot_count> slots;
};

struct History {
  std::vector<Event> appends;
  std::vector<Event> log_reads;
  std::vector<Put> puts;
  std::vector<Event> invalidations;  // one for each key
  std::vector<Event> value_reads;
  std::vector<Event> increments;  // under a lock, each with the number that it wrote
  std::vector<Event> hand_offs;
  std::vector<Event> errors;  // each with the reply as its value
  // No link or process was harmed, so only an error that direct clients got too can be excused.
  bool was_gentle = false;
  std::vector<Failover> failovers;
  std::map<std::string, std::string> final_values;  // of logs and counters, straight from Redis
  Strings broken;                                   // promises that one reply was enough to break

  void add(History other);
};

struct Verdict {
  Strings broken;  // each starts with the promise's name
  std::size_t lost_by_redis = 0;
};

Verdict check(const History& history);

}  // namespace nearside::test
