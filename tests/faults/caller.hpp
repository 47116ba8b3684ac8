// One connection's seeded workload, through a sidecar or straight to Redis, and its record of it.
#pragma once

#include "faults/site.hpp"

namespace nearside::test {

// What the callers of one round share. Each round has keys of its own.
struct Round {
  std::string key(std::string_view family, std::size_t index) const;

  std::size_t number = 0;
  std::atomic<std::size_t> counter = 0;  // moves on when a lock is left in doubt
  std::atomic<std::size_t> operations = 0;
  std::atomic<std::size_t> messages = 0;
  std::atomic<std::size_t> guests_served = 0;
  std::atomic<std::size_t> guests_refused = 0;
};

inline constexpr std::size_t hot_keys = 12;

class Caller {
 public:
  // Without a sidecar it goes straight to Redis, and shows which errors Redis itself gives.
  Caller(Site& site, Round& round, std::optional<std::size_t> sidecar, unsigned seed)
      : site_(site), round_(round), sidecar_(sidecar), random_(seed) {}

  History run(const std::stop_token& stop);

 private:
  struct Answer {
    Event event;
    std::string reply;
  };

  void act();
  void mix();
  void write_directly();
  void write_pair();
  void increment();
  void fetch();
  void invalidate();
  void trespass();
  void signal();
  void use_features();  // caller_features.cpp
  void note_error(const Event& event, std::string_view reply);

  void connect();
  std::vector<Answer> exchange(const std::vector<Strings>& commands);
  Answer call(const Strings& command) { return exchange({command})[0]; }
  void record(const Strings& command, Answer answer);
  void record_read_of(const Strings& command, const Answer& answer);
  void record_read(std::vector<Event>& reads, Event event, std::string_view reply);
  std::string some_log();
  std::size_t below(std::size_t limit) { return random_() % limit; }

  Site& site_;
  Round& round_;
  std::optional<std::size_t> sidecar_;
  std::mt19937 random_;
  History history_;
  int via_ = directly;
  std::optional<Conn> conn_;
  std::optional<Conn> guest_;
  std::optional<Conn> listener_;
  std::optional<Conn> messenger_;  // through another sidecar
  std::string channel_;
  std::optional<config::Address> redirected_;
};

}  // namespace nearside::test
