// A few seeds, and that the simulator and its checker can be relied on.
#include <sstream>

#include "seeds/command.hpp"
#include "seeds/run.hpp"
#include "support/catch.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;
using test::Contains;
using test::StartsWith;

// One server, a few sidecars, and no faults or features.
Plan plain_plan(const Strings& habits) {
  Plan plan(1);
  plan.topology = Topology::one_server;
  plan.has_replicas = false;
  plan.features.reset();
  plan.to_redis = plan.to_clients = {};
  plan.detour = {};
  plan.sidecars = 2;
  plan.consistency = "causal";
  plan.max_staleness = 250ms;
  plan.timeout = 2s;
  plan.length = 2s;
  plan.faults.clear();
  plan.clients.clear();
  for (const std::string& name : habits)
    plan.clients.push_back({plan.clients.size(), &habit_named(name), plan.clients.size() % 2});
  plan.more_settings = {"cache.mode=serve"};
  return plan;
}

// A Cluster with all features on.
Plan full_plan(const Strings& habits) {
  Plan plan = plain_plan(habits);
  plan.topology = Topology::cluster;
  plan.has_replicas = true;
  plan.is_gentle = false;
  plan.features.set();
  plan.memory_limit = 48 << 20;
  plan.more_settings.insert(plan.more_settings.end(), {"cache.verify=0.1", "cache.max_entries=60"});
  return plan;
}

void check_counted(const Plan& plan, const Strings& names) {
  Result result = simulate(plan);
  if (!result.broken.empty()) FAIL(explain(plan));
  for (const std::string& name : names) {
    INFO(name);
    CHECK(result.tally[name] > 0);
  }
}

auto garbling(const std::string& word, const std::string& prefix) {
  return [=](sim::Link& link) {
    link.tap = [=](sim::Link::Side /*from*/, std::span<char> bytes) {
      const std::string_view text(bytes.data(), bytes.size());
      for (auto at = text.find(word); at != std::string::npos; at = text.find(word, at + 1)) {
        const std::size_t key = text.find(prefix, at);
        if (key < at + word.size() + 12) bytes[key] = 'x';
      }
    };
  };
}

bool breaks(const Result& result, std::string_view promise) {
  return std::ranges::any_of(result.broken,
                             [&](const Finding& each) { return each.what.starts_with(promise); });
}

std::pair<int, std::string> run_with(const Strings& arguments) {
  std::ostringstream out;
  const int exit_code = run_command(arguments, out);
  return {exit_code, out.str()};
}

Time at(int milliseconds) {
  return sim::World::beginning + 1ms * milliseconds;
}

// Its seeds are the first with that topology.
void check_seeds(Topology topology) {
  std::map<std::string, std::int64_t> tally;
  std::size_t operations = 0;
  for (std::uint64_t seed = 1; operations < 60'000; ++seed) {
    const Plan plan(seed);
    if (plan.topology != topology) continue;
    const Result result = simulate(plan);
    if (!result.broken.empty()) FAIL(explain(plan));
    operations += result.operations;
    tally["faults"] += static_cast<std::int64_t>(result.faults);
    for (const auto& [name, count] : result.tally) tally[name] += count;
  }
  for (const char* name : {"faults", "hits", "invalidations", "barrier_waits"}) {
    INFO(name);
    CHECK(tally[name] > 0);
  }
}

}  // namespace

TEST_CASE("the first seeds keep all promises on one server") {
  check_seeds(Topology::one_server);
}

TEST_CASE("the first seeds keep all promises under Sentinel") {
  check_seeds(Topology::sentinel);
}

TEST_CASE("the first seeds keep all promises on a Cluster") {
  check_seeds(Topology::cluster);
}

TEST_CASE("each habit does its deeds, and each feature is used") {
  Strings habits;
  for (const Habit& habit : all_habits()) habits.emplace_back(habit.name);
  habits.insert(habits.end(), {"pipelines", "pipelines"});
  check_counted(full_plan(habits),
                {"verified", "bloom_hits", "disk_hits", "leases_granted", "keys_purged", "loads",
                 "writes_flushed", "fallback_reads", "deed: WATCH held", "deed: WATCH aborted",
                 "deed: guest served", "deed: guest refused", "deed: invalidation heard",
                 "deed: job taken", "deed: lock taken", "deed: message heard", "deed: crowd",
                 "deed: stragglers passed", "deed: errand run"});
}

TEST_CASE("each fault strikes") {
  Plan plan = full_plan({"write-behind", "jobs"});
  plan.length = 20s;
  Strings names;
  for (const Fault& fault : all_faults()) {
    if (!fault.suits(plan)) continue;
    plan.faults.push_back({names.size(), &fault, fault.place == Fault::Place::link ? 1s : 2s});
    names.push_back("fault: " + std::string(fault.name));
  }
  check_counted(plan, names);
}

TEST_CASE("a seed gives the same digest each time, whether it is traced or not") {
  Plan plan(GENERATE(1U, 2U, 3U, 4U));
  plan.length = 1s;
  std::erase_if(plan.faults, [&](const auto& fault) { return fault.after > plan.length; });
  const std::uint64_t digest = simulate(plan).digest;
  CHECK(simulate(plan, Detail::commands).digest == digest);
  plan.clients.pop_back();
  CHECK(simulate(plan).digest != digest);
}

TEST_CASE("the checker catches invalidations that go astray") {
  Plan plan = plain_plan({"pipelines", "pipelines", "locks", "locks", "direct writes"});
  plan.more_settings.emplace_back("cache.verify=0.05");
  plan.sabotage = garbling("invalidate", "hot:");
  const Result result = simulate(plan);
  for (const char* promise : {"Others' writes", "Hand-offs", "Verify"}) {
    INFO(promise);
    CHECK(breaks(result, promise));
  }
}

TEST_CASE("the checker catches a missing barrier") {
  Plan plan = plain_plan({"pipelines", "pipelines", "locks", "locks", "jobs", "messages"});
  plan.topology = Topology::cluster;
  plan.to_redis.splits = 2;
  for (std::size_t i = 0; i < 40; ++i)
    plan.faults.push_back({i, &fault_named("short stall"), 50ms * i});
  CHECK(simulate(plan).broken.empty());
  plan.more_settings.emplace_back("rules=[{prefix: '', consistency: bounded}]");
  // A run may be too short to show it.
  while (!breaks(simulate(plan), "Hand-offs")) REQUIRE(++plan.seed < 10);
}

TEST_CASE("the checker catches a TTL that is not heeded") {
  Plan plan = plain_plan({"pipelines", "pipelines", "pipelines"});
  plan.sabotage = garbling("PTTL", "brief:");
  CHECK(breaks(simulate(plan), "Expiry"));
}

TEST_CASE("a failure names its seed, promise and history, and shrinks") {
  Plan plan = plain_plan({"tools", "tools", "pipelines", "tools", "direct writes"});
  for (std::size_t i = 0; i < 4; ++i) plan.faults.push_back({i, &fault_named("delay"), 100ms * i});
  plan.sabotage = garbling("invalidate", "hot:");
  plan.more_settings.emplace_back("cache.verify=0");  // or it might notice first
  const Plan small = shrink(plan);
  CHECK(small.faults.empty());
  CHECK(small.clients.size() == 2);
  CHECK_THAT(explain(small), StartsWith("seed 1 breaks a promise. ") && Contains("a read lacks") &&
                                 Contains("APPEND hot:") &&
                                 Contains("again: scripts/simulate --seed 1 --clients 2,4"));
}

TEST_CASE("scripts/simulate prints a digest, and names a wrong option") {
  const auto [exit_code, output] =
      run_with({"--seed", "4", "--clients", "0,1", "--faults", "none"});
  CHECK(exit_code == 0);
  CHECK_THAT(output, test::Matches("seed 4\ndigest [0-9a-f]{16}\n1 of 1 seeds kept all .*\n"));
  for (const Strings& wrong : {Strings{"--seed", "-1"},
                               {"--seconds", "x"},
                               {"--faults", "all"},
                               {"--clients", "99"},
                               {"--trace", "2", "1"}}) {
    const auto [code, complaint] = run_with(wrong);
    CHECK(code == 2);
    CHECK_THAT(complaint, Contains(wrong[0]));
  }
}

TEST_CASE("an error is excused only by a fault that can cause it, at that sidecar and time") {
  History history;
  history.spells.push_back({Trouble::errors, at(100), at(200), 0});
  history.spells.push_back({Trouble::slowness, at(300), at(400)});
  for (const auto& [via, ms] : {std::pair(1, 150), {1001, 150}, {1, 250}, {1, 350}})
    history.report(std::to_string(via + ms), {via, at(ms), at(ms + 1)}, Trouble::errors);
  Strings broken;
  for (const Finding& finding : check(history, plain_plan({}))) broken.push_back(finding.what);
  CHECK(broken == Strings{"1151", "251", "351"});
}

TEST_CASE("the checker blames Redis only for the writes that a failover can lose") {
  History history;
  history.spells.push_back(
      {Trouble::loss, at(100), at(400), everywhere, std::vector<bool>(upstream::slot_count, true)});
  history.final_logs["k"] = "DDDDDDDD";
  for (const auto& [ms, id] : {std::pair(50, 'A'), {150, 'B'}, {450, 'C'}, {950, 'D'}})
    history.appends.push_back(
        {0, at(ms), at(ms + 1), 0, 0, Outcome::done, "k", std::string(4, id)});
  for (const int ms : {300, 500})
    history.log_reads.push_back(
        {{1, at(ms), at(ms + 1), 1, 0, Outcome::done, "k", "BBBB"}, 1, checksum("BBBB")});

  Strings broken;
  for (const Finding& finding : check(history, plain_plan({})))
    broken.push_back(std::to_string((finding.event.began - at(0)) / 1ms) + ' ' + finding.what);
  CHECK(broken == Strings{"50 Transparent: an answered write is lost",
                          "450 Transparent: an answered write is lost",
                          "500 Transparent: a read saw what Redis does not hold",
                          "950 Once: a write ran twice"});
}

}  // namespace nearside::seeds
