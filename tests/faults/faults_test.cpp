#include <filesystem>

#include <fmt/format.h>

#include "faults/caller.hpp"

namespace nearside::test {
namespace {

class Trial {
 public:
  Trial(Deployment::Kind kind, unsigned seed, const std::string& consistency = "causal",
        const Sabotage& sabotage = {}, bool has_all_features = false)
      : site(kind, consistency, sabotage, has_all_features), random_(seed) {}

  // Gives the promises that were broken.
  Strings run_round(const std::vector<Fault>& planned, std::size_t least_operations) {
    Round round{++rounds_};
    site.flush();
    History history = record(round, planned, least_operations);
    for (const auto* events : {&history.appends, &history.log_reads, &history.increments}) {
      for (const Event& event : *events) history.final_values[event.key];
    }
    for (auto& [key, value] : history.final_values) value = site.read_directly(key);
    history.was_gentle = is_gentle_;
    Verdict verdict = check(history);
    messages += round.messages;
    operations += round.operations;
    guests_served += round.guests_served;
    guests_refused += round.guests_refused;
    faults += planned.size();
    increments += history.increments.size();
    lost_by_redis += verdict.lost_by_redis;
    for (auto& [name, most] : used) {
      for (std::size_t i = 0; i < Site::sidecars; ++i)
        most = std::max(most, site.sidecar(i).stat(name));
    }
    if (site.mismatches() > 0) verdict.broken.emplace_back("Verify: it has found a difference");
    return verdict.broken;
  }

  // Every possible fault, three to a round.
  void run_all_faults(std::size_t operations_a_round) {
    run_faults(site.possible_faults(), operations_a_round);
  }

  // Before any others, whose effects could linger.
  void run_gentle_faults(std::size_t operations_a_round) {
    is_gentle_ = true;
    run_faults(Site::gentle_faults(), operations_a_round);
    is_gentle_ = false;
  }

  void run_faults(std::vector<Fault> deck, std::size_t operations_a_round) {
    std::ranges::shuffle(deck, random_);
    for (auto next = deck.begin(); next != deck.end(); next += 3) {
      INFO("round " << rounds_ + 1 << ", faults " << int(next[0]) << int(next[1]) << int(next[2]));
      Strings broken = run_round({next, next + 3}, operations_a_round);
      broken.resize(std::min<std::size_t>(broken.size(), 10));
      CHECK_THAT(broken, Equals(Strings()));
    }
  }

  Site site;
  std::size_t operations = 0;
  std::size_t faults = 0;
  std::size_t increments = 0;
  std::size_t messages = 0;
  std::size_t guests_served = 0;
  std::size_t guests_refused = 0;
  std::size_t lost_by_redis = 0;
  std::map<std::string, long long> used{{"hits", 0},           {"verified", 0},
                                        {"bloom_hits", 0},     {"disk_hits", 0},
                                        {"leases_granted", 0}, {"keys_purged", 0}};

 private:
  History record(Round& round, const std::vector<Fault>& planned, std::size_t least_operations) {
    std::deque<History> parts;
    std::vector<std::jthread> callers;
    for (std::size_t i = 0; i < 2 * (Site::sidecars + 1); ++i) {
      const auto sidecar = i < 2 ? std::nullopt : std::optional(i % Site::sidecars);
      callers.emplace_back([&, &part = parts.emplace_back(), sidecar,
                            seed = static_cast<unsigned>(random_())](const std::stop_token& stop) {
        part = Caller(site, round, sidecar, seed).run(stop);
      });
    }
    History history;
    const auto work_on = [&] {
      const std::size_t goal = round.operations + least_operations / (planned.size() + 1);
      REQUIRE(eventually([&] { return round.operations >= goal; }));
    };
    for (const Fault fault : planned) {
      work_on();
      const Strings busy{round.key("hot", random_() % hot_keys),
                         round.key("pair", 0),
                         round.key("counter", round.counter),
                         round.key("lock", round.counter),
                         round.key("tagged", 0),
                         round.key("rare", random_() % 2000)};
      site.suffer(fault, random_, busy, history);
    }
    work_on();
    for (std::jthread& caller : callers) caller.request_stop();
    callers.clear();
    for (History& part : parts) history.add(std::move(part));
    return history;
  }

  std::mt19937 random_;
  std::size_t rounds_ = 0;
  bool is_gentle_ = false;
};

// Changes the first letter of a key wherever it follows `before`.
Sabotage garble_keys_after(const std::string& before, const std::string& prefix) {
  return [=](std::string& bytes) {
    for (auto at = bytes.find(before); at != std::string::npos; at = bytes.find(before, at + 1)) {
      const std::size_t key = bytes.find(prefix, at);
      if (key != std::string::npos && key < at + before.size() + 12) bytes[key] = 'x';
    }
  };
}

bool is_caught(Trial& trial, const std::string& promise) {
  for (int round = 0; round < 20; ++round) {
    for (const std::string& broken : trial.run_round({}, 20'000)) {
      if (broken.starts_with(promise)) return true;
    }
  }
  return false;
}

std::size_t from_environment(const char* name, std::size_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoul(text) : otherwise;
}

}  // namespace

TEST_CASE("the promises hold through every kind of fault") {
  const Deployment::Kind kind = ON_ALL_TOPOLOGIES;
  Trial trial(kind, 1);
  // The sanitizers make each operation about ten times slower.
  constexpr std::size_t operations = is_sanitized ? 8'000 : 20'000;
  trial.run_gentle_faults(operations / 2);
  trial.run_all_faults(operations);
  for (const auto& [name, count] : trial.used) {
    INFO(name);
    CHECK(count > 0);
  }
  CHECK(std::min({trial.increments, trial.messages, trial.guests_served, trial.guests_refused}) >
        0);
  if (kind == Deployment::Kind::standalone) CHECK(trial.lost_by_redis == 0);
}

TEST_CASE("the checker catches invalidations that go astray", "[once]") {
  Trial trial(Deployment::Kind::standalone, 1, "causal", garble_keys_after("invalidate", "hot:"));
  CHECK(is_caught(trial, "Hand-offs"));
  CHECK(is_caught(trial, "Verify"));
}

TEST_CASE("the checker catches a missing barrier", "[once]") {
  const auto slow_invalidations = [](const std::string& bytes) {
    if (bytes.starts_with(">2")) std::this_thread::sleep_for(std::chrono::milliseconds(10));
  };
  Trial without(Deployment::Kind::cluster, 1, "bounded", slow_invalidations);
  CHECK(is_caught(without, "Hand-offs"));
  Trial with(Deployment::Kind::cluster, 1, "causal", slow_invalidations);
  CHECK_THAT(with.run_round({}, 20'000), Equals(Strings()));
}

TEST_CASE("the checker catches a TTL that is not heeded", "[once]") {
  Trial trial(Deployment::Kind::standalone, 1, "causal", garble_keys_after("PTTL", "brief:"));
  CHECK(is_caught(trial, "Expiry"));
}

TEST_CASE("the checker reports an error that only a sidecar's clients got") {
  const auto at = [](int seconds) { return long_ago + std::chrono::seconds(seconds); };
  History history;
  history.was_gentle = true;
  history.errors = {{0, at(1), at(2)}, {directly, at(2), at(3)}, {1, at(9), at(10)}};
  const Strings broken = check(history).broken;
  REQUIRE(broken.size() == 1);
  CHECK_THAT(broken[0], StartsWith("No worse") && Contains("via 1"));
}

TEST_CASE("the checker blames Redis only for the writes that a failover can lose") {
  const auto at = [](int ms) { return long_ago + std::chrono::milliseconds(ms); };
  History history;
  history.failovers.push_back({at(100), at(200), ~decltype(Failover::slots)()});
  history.final_values["k"] = "DDDDDDDDDDDDDDDD";
  for (const auto& [ms, id] : {std::pair(50, 'A'), {150, 'B'}, {250, 'C'}, {950, 'D'}})
    history.appends.push_back(
        {0, at(ms), at(ms + 1), 0, 0, Outcome::done, "k", std::string(8, id)});
  for (const int ms : {300, 500})
    history.log_reads.push_back({1, at(ms), at(ms + 1), 1, 0, Outcome::done, "k", "BBBBBBBB"});

  const Verdict verdict = check(history);
  CHECK(verdict.lost_by_redis == 1);
  REQUIRE(verdict.broken.size() == 4);
  CHECK_THAT(verdict.broken[0], Contains("an answered write is lost") && Contains(" 50000 to"));
  CHECK_THAT(verdict.broken[1], Contains("an answered write is lost") && Contains("250000 to"));
  CHECK_THAT(verdict.broken[2], StartsWith("Once"));
  CHECK_THAT(verdict.broken[3], Contains("a lost write is still served") && Contains("500000 to"));
}

// scripts/faults runs this one.
TEST_CASE("a long run of faults", "[.long]") {
  const Deployment::Kind kind = ON_ALL_TOPOLOGIES;
  if (from_environment("TOPOLOGY", std::size_t(kind)) != std::size_t(kind)) return;
  Trial trial(kind, static_cast<unsigned>(from_environment("SEED", 1)), "causal", {}, true);
  const std::string watched = fmt::format("/proc/{}/", trial.site.sidecar(0).process().pid());
  std::vector<std::pair<long long, std::ptrdiff_t>> sizes;
  trial.run_gentle_faults(100'000);
  while (trial.operations < from_environment("OPERATIONS", 3'400'000) ||
         trial.faults < from_environment("FAULTS", 70)) {
    trial.run_all_faults(100'000);
    sizes.emplace_back(field(read_file(watched + "status"), "RssAnon"),
                       std::distance(std::filesystem::directory_iterator(watched + "fd"), {}));
    fmt::print(
        "topology {}: {} operations, {} faults, {} increments, {} writes lost by Redis; "
        "{} KiB, {} descriptors\n",
        int(kind), trial.operations, trial.faults, trial.increments, trial.lost_by_redis,
        sizes.back().first, sizes.back().second);
    static_cast<void>(std::fflush(stdout));
  }
  const auto [memory, descriptors] = sizes[sizes.size() / 3];
  CHECK(sizes.back().first <= memory + 1024);
  CHECK(sizes.back().second <= descriptors + 10);
}

}  // namespace nearside::test
