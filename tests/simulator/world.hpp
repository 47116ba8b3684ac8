// Simulated time, and code that waits in it.
//
// Everything runs on one thread, one thing at a time. Time stands still while code runs, and jumps
// to the next alarm when all code waits. So nothing depends on how fast the machine is.
#pragma once

#include <sched.h>

#include <functional>
#include <list>
#include <memory>
#include <optional>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include "nearside/base/ambient.hpp"
#include "nearside/base/log.hpp"
#include "simulator/random.hpp"

namespace nearside::sim {

class Actor;
class Network;

using Unlinking = boost::intrusive::link_mode<boost::intrusive::auto_unlink>;
using Uncounted = boost::intrusive::constant_time_size<false>;

// Alarms for the same time ring in the order in which they were set. Destroying one cancels it.
class Alarm : public boost::intrusive::set_base_hook<Unlinking> {
 public:
  explicit Alarm(std::function<void()> ring) : ring_(std::move(ring)) {}
  Alarm(const Alarm&) = delete;
  Alarm& operator=(const Alarm&) = delete;

  void set(Time due);  // `never` cancels it
  void set_by(Time due) {
    if (!is_linked() || due < due_) set(due);
  }
  bool operator<(const Alarm& other) const { return due_ < other.due_; }

 private:
  friend class World;
  std::function<void()> ring_;
  Time due_;
  bool is_worlds_ = false;
};

// The clock, chance and log of one simulated process.
class SimulatedMachine final : public Machine {
 public:
  // Each look at the clock moves `busy_until` on by `pace`, which stands for the work in between.
  SimulatedMachine(Random random, Duration pace, Time& busy_until);

  const std::string& output() const { return output_; }
  void write(std::string_view text) { output_ += text; }

  Time uptime() const override { return busy_until_ = now() + pace_; }
  Duration since_1970() const override;
  Duration cpu_time() const override { return {}; }
  void fill_at_random(std::span<unsigned char> bytes) const override;
  std::uint64_t hash_seed() const override { return hash_seed_; }
  log::Log& log() const override { return log_; }

 private:
  Time now() const;

  mutable Random random_;
  std::uint64_t hash_seed_;
  Duration pace_;
  Time& busy_until_;
  std::string output_;
  mutable log::Log log_;
};

// There is at most one at a time. While it lives, read_clock() gives its time.
class World {
 public:
  static constexpr Time beginning{std::chrono::hours(1)};
  static constexpr Duration unix_time_at_0 = std::chrono::seconds(1'800'000'000);

  explicit World(std::uint64_t seed = 1);
  World(const World&) = delete;
  World& operator=(const World&) = delete;
  ~World();

  static World* current();  // null if there is none

  Time now() const { return now_; }
  const Random& random() const { return random_; }
  Network& network() const { return *network_; }
  void at(Time due, std::function<void()> work);

 private:
  friend class Actor;
  friend class Alarm;
  friend class Bell;

  void ring_next();

  Time now_ = beginning;
  Random random_;
  boost::intrusive::multiset<Alarm, Uncounted> alarms_;
  Actor* running_ = nullptr;
  SimulatedMachine machine_;
  Ambient outer_ambient_;
  cpu_set_t outer_cores_{};
  std::unique_ptr<Network> network_;
};

World& world();  // it throws if there is none
inline Time now() {
  return world().now();
}

// Something to wait for. An actor that waits lets the others run. Code outside all actors, such as
// the body of a test, runs the world while it waits.
class Bell {
 public:
  void wait(Time deadline = never);
  void ring();

  // False if the deadline comes first.
  bool wait_until(const auto& condition, Time deadline = never) {
    while (!condition()) {
      if (now() >= deadline) return false;
      wait(deadline);
    }
    return true;
  }

 private:
  struct Waiter : boost::intrusive::list_base_hook<Unlinking> {
    explicit Waiter(std::function<void()> wake) : alarm(std::move(wake)) {}
    Alarm alarm;
  };
  boost::intrusive::list<Waiter, Uncounted> waiters_;
};

void sleep_until(Time then);
inline void sleep_for(Duration duration) {
  sleep_until(now() + duration);
}

// Runs a function on a stack of its own, as a thread would.
class Actor {
 public:
  // Destroying an actor throws this from where it waits.
  struct Cancelled {};

  // With a machine, it has an Ambient of its own, as another process would.
  explicit Actor(std::function<void()> body, const Machine* machine = nullptr);
  Actor(const Actor&) = delete;
  Actor& operator=(const Actor&) = delete;
  ~Actor();

  bool is_done() const { return is_done_; }
  // Throws what the function has thrown. False if the deadline comes first.
  bool join(Time deadline = never);
  void cancel();
  const Ambient& its_ambient() const { return *ambient_; }  // while it is not running

 private:
  friend class Bell;
  struct Stack;

  void run();
  void resume();
  void suspend();

  std::function<void()> body_;
  std::optional<Ambient> ambient_;
  std::unique_ptr<Stack> stack_;
  bool is_cancelled_ = false;
  bool is_done_ = false;
  std::exception_ptr failure_;
  Bell done_;
  Alarm start_{[this] { resume(); }};
};

// Actors that are waited for together.
class Team {
 public:
  void start(std::function<void()> body) { members_.emplace_back(std::move(body)); }
  void join() {
    for (Actor& member : members_) member.join();
  }

 private:
  std::list<Actor> members_;
};

}  // namespace nearside::sim
