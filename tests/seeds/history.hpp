// What the clients did and saw in one run, and what the faults may excuse.
//
// Most keys are logs: they are only appended to, each time with a new ID. So a log's last value in
// Redis says which writes survived, how often and in what order, and a read says which it has seen.
#pragma once

#include <deque>
#include <map>

#include "nearside/upstream/slot.hpp"
#include "seeds/plan.hpp"

namespace nearside::seeds {

inline constexpr std::size_t id_size = 4;
inline constexpr int directly = -1;
inline constexpr int everywhere = -2;

enum class Outcome : std::uint8_t { done, did_not_run, unknown };

struct Event {
  int via = directly;  // see Pod::via()
  Time began;
  Time ended;
  std::uint64_t pipeline = 0;
  std::size_t place = 0;  // in that
  Outcome outcome = Outcome::done;
  std::string key = {};
  std::string id = {};  // that it wrote, or the last that it read

  Event about(std::string its_key, std::string its_id = {}) const {
    return {via, began, ended, pipeline, place, outcome, std::move(its_key), std::move(its_id)};
  }
};

struct LogRead {
  Event event;
  std::size_t size;                       // in IDs
  std::optional<std::uint64_t> checksum;  // unless it has read only the size
};

// A write that replaces a value.
struct Put {
  Event event;
  Time expires = never;  // at the latest
  Time as_of = never;    // any invalidation that begins later must remove it, or refuse it
};

// A guest's read, or a change of that guest's rights, to one family of keys.
struct Access {
  Event event;
  std::string guest;
  std::string family;
  bool is_allowed;
};

// What a fault does to the promises while it lasts. Each kind allows what those before it do.
enum class Trouble : std::uint8_t {
  none,
  slowness,
  refusals,  // of commands with several keys, which have not run
  errors,
  loss,  // of writes, by Redis itself
};

struct Spell {
  Trouble trouble;
  Time from;
  Time until = never;
  int pod = everywhere;
  std::vector<bool> slots = {};  // for a loss
};

// A promise that is broken, unless a spell of such trouble explains it.
struct Finding {
  std::string what;  // it starts with the promise's name
  Event event;
  Trouble excuse = Trouble::none;
};

struct History {
  void report(std::string what, Event event, Trouble excuse = Trouble::none) {
    findings.push_back({std::move(what), std::move(event), excuse});
  }
  const Spell* spell_over(const Event& event, Trouble least) const;
  std::string new_id();

  std::vector<Event> appends;
  std::vector<LogRead> log_reads;
  std::vector<Put> puts;
  std::vector<Event> invalidations;  // one for each key
  std::vector<Event> value_reads;
  // Each begins when what it hands over was given, and ends when that was received.
  std::vector<Event> hand_offs;
  std::vector<Access> guest_reads;
  std::vector<Access> rights;
  std::deque<Spell> spells;
  std::map<std::string, std::string> final_logs;  // straight from Redis
  std::vector<Finding> findings;
  std::uint64_t numbers_given = 0;
};

// What is broken, the earliest first.
std::vector<Finding> check(const History& history, const Plan& plan);

}  // namespace nearside::seeds
