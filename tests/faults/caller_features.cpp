// Keeps every stage of the feature list at work beside the checked workload.
#include <fmt/format.h>

#include "faults/caller.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::test {

// Each use has keys of its own, so its last reply is known, unless a failover has lost its write.
void Caller::use_features() {
  const std::string id = fmt::format("{}:{}", round_.number, random_());
  const std::string value = repeat(id, 20);
  std::vector<Strings> commands;
  std::string expected = bulk(value);
  const std::size_t choice = below(1000);
  if (choice == 0) {
    call({"CACHE.SNAPSHOT"});
    return;
  }
  if (choice < 10) {
    const std::string reply =
        Conn(site_.read_only_door()).pipeline({"GET refused", "SET refused v"})[1];
    if (!resp::is_error(reply) && reply != closed)
      history_.broken.push_back("read_only: a write got " + reply);
    return;
  }
  if (choice < 100) {
    const std::string key = fmt::format("loaded-{}-{}", round_.number, random_());
    commands = {{"GET", key}, {"GET", key}};
    expected = bulk(key);
  } else if (choice < 600) {
    const std::string key = std::array{"sealed:", "deferred:", "timed:"}[below(3)] + id;
    commands = {{"SET", key, value}, {"GET", key}, {"GET", key}};
  } else if (choice < 750) {
    commands = {{"SET", "old:" + id, value}, {"GET", "new:" + id}};
  } else if (choice < 900) {
    commands = {
        {"SET", "linked:" + id, value}, {"DEL", "linked:" + id}, {"EXISTS", "linked:" + id}};
    expected = integer(0);
  } else {
    commands = {{"RPUSH", "queue:" + id, value},
                {"LMPOP", "2", "empty:" + id, "queue:" + id, "LEFT"}};
    expected = array({bulk("queue:" + id), array({expected})});
  }
  const std::vector<Answer> answers = exchange(commands);
  const bool all_ran = std::ranges::all_of(
      answers, [](const Answer& answer) { return answer.event.outcome == Outcome::done; });
  const std::string& last = answers.back().reply;
  const bool may_be_lost = site_.can_lose_writes() && (resp::is_null(last) || last == integer(1));
  if (all_ran && last != expected && !may_be_lost)
    history_.broken.push_back(fmt::format("Your writes: via {}, {} {} gave {}", via_,
                                          commands.back()[0], commands.back().back(), last));
}

}  // namespace nearside::test
