// The write log on a disk that loses what was not synced.
#include "nearside/store/write_log.hpp"
#include "simulator/disk.hpp"
#include "support/catch.hpp"
#include "support/process.hpp"

namespace nearside::test {
namespace {

// One start of a process. Each record is its own number, and a file holds about two.
struct StartedLog {
  StartedLog(sim::Disk& disk, std::string_view user)
      : log(disk, "/log", 40, {}, user, [this](std::string_view record, auto /*position*/) {
          return std::stoll(records.emplace_back(record));
        }) {}

  void append(std::int64_t number) {
    log.append({std::to_string(number)}, number, {});
    records.push_back(std::to_string(number));
  }

  Strings records;
  store::WriteLog log;
};

void work_until_killed(sim::Disk& disk, std::size_t steps) {
  disk.interrupt(steps, [&] { disk.cut_off(); });
  StartedLog started(disk, "second");
  for (std::int64_t number = 1;; ++number) {
    started.append(number);
    if (number % 3 == 0) started.log.trim(number, true);
    if (number % 5 == 0) started.log.clear();
  }
}

}  // namespace

TEST_CASE("what a start has read from a killed process's log survives a later power cut") {
  const std::size_t steps = GENERATE(range(0U, 40U));
  const bool writes_more = GENERATE(false, true);
  for (std::uint64_t seed = 1; seed <= 8; ++seed) {
    CAPTURE(steps, writes_more, seed);
    sim::Disk disk{sim::Random(seed)};
    StartedLog(disk, "first").log.clear();
    REQUIRE_THROWS_WITH(work_until_killed(disk, steps), Catch::Contains("nput/output error"));
    disk.power_on();

    Strings records;
    {
      StartedLog started(disk, "second");
      if (writes_more) started.append(100);
      records = started.records;
    }
    disk.cut_power();
    disk.power_on();
    const StartedLog started(disk, "first");
    CHECK(started.records == records);
    CHECK_FALSE(started.log.has_one_user());
  }
}

}  // namespace nearside::test
