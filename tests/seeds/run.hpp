// One run of a plan, from starting the servers to judging the history.
#pragma once

#include <list>

#include "seeds/pod.hpp"
#include "seeds/servers.hpp"

namespace nearside::seeds {

// What happened at some time, for whoever looks into a failure.
struct Remark {
  Time time;
  std::string key;  // empty if it may bear on any
  std::string text;
};

struct Result {
  std::vector<Finding> broken;  // the earliest first
  std::uint64_t digest = 0;     // of all that the clients saw, and when
  std::size_t operations = 0;
  std::size_t faults = 0;
  Duration length{};
  // Of faults, of the clients' deeds, and the sidecars' figures.
  std::map<std::string, std::int64_t> tally;
  std::list<Remark> remarks;
};

enum class Detail : std::uint8_t { none, commands, bytes };

Result simulate(const Plan& plan, Detail detail = Detail::none);

// What the clients tell each other outside Redis, as a test can.
struct Board {
  struct Job {
    Event push;
    int pops = 0;
  };
  std::map<std::string, Job> jobs;       // by ID
  std::vector<Event> lost_pops;          // whose outcome is unknown
  std::map<std::string, Time> releases;  // the latest try to give each lock back
  std::map<std::string, std::string> passwords{{"ann", "0"}, {"bob", "0"}};
  Time passwords_settled = long_ago;  // `never` while one is being changed
  // Each runs when the faults are over and all is at rest.
  std::vector<std::function<void()>> last_checks;
};

class Run {
 public:
  Run(const Plan& its_plan, Detail detail, Result& its_result);

  void play();

  bool goes_on() const { return sim::now() < end_; }
  bool takes_remarks() const { return detail_ != Detail::none; }
  void remark(std::string text, std::string key = {}, Time time = sim::now());
  Spell& begin_spell(Trouble trouble, int pod = everywhere);

  const Plan& plan;
  Result& result;
  History history;
  Board board;
  sim::World world;
  std::optional<Servers> servers;
  Origin origin;
  std::deque<Pod> pods;

 private:
  void shape(sim::Link& link);
  void strike(const Plan::FaultPlan& planned);
  void act();
  void conclude();

  Detail detail_;
  Time end_ = never;
  std::size_t links_ = 0;  // that sidecars have made to servers
  bool are_servers_struck_ = false;
  sim::Bell mended_;
  std::list<sim::Actor> actors_;
};

// Once the faults have stopped, all must work again, and nothing may be left over.
void check_recovery(Run& run);
void check_rest(Run& run);

}  // namespace nearside::seeds
