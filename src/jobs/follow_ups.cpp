#include "nearside/jobs/follow_ups.hpp"

#include <fmt/ranges.h>

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {
namespace {

// What a transaction has left to do. Each `place` is one in the reply to EXEC.
struct Queued {
  struct Command {
    std::size_t place;
    FollowUp* follow_up;
    std::size_t rank;
    Outcome outcome;
  };

  std::vector<Command> commands;
  std::map<std::size_t, int> selects;  // by place
  std::size_t bytes = 0;
};

// The commands that one follow-up is called for together.
struct Batch {
  FollowUp* follow_up = nullptr;
  std::vector<std::size_t> places;
  std::vector<Outcome> outcomes;
};

net::Async<> apply(Job& job, FollowUp& follow_up, std::span<Outcome> outcomes) {
  try {
    co_await follow_up.follow_up(job, outcomes);
  } catch (const JobError& error) {
    for (Outcome& outcome : outcomes) outcome.reply = resp::error(error.what());
  }
}

// The batches of one rank, by database.
std::map<int, Batch> gather(const Queued& queued, std::size_t rank, int first_database,
                            const std::vector<std::string>& results) {
  std::map<int, Batch> batches;
  for (const Queued::Command& command : queued.commands) {
    if (command.rank != rank || command.place >= results.size()) continue;
    Outcome outcome = command.outcome;
    outcome.reply = results[command.place];
    if (!command.follow_up->is_needed_for(outcome)) continue;

    const auto select = queued.selects.lower_bound(command.place);
    Batch& batch =
        batches[select == queued.selects.begin() ? first_database : std::prev(select)->second];
    batch.follow_up = command.follow_up;
    batch.places.push_back(command.place);
    batch.outcomes.push_back(std::move(outcome));
  }
  return batches;
}

// The transaction has run, so a failure shows only in the results that it is about.
net::Async<std::string> follow_up_all(Job& job, Queued queued, int first_database,
                                      std::vector<std::string> results) {
  std::erase_if(queued.selects, [&](const auto& select) {
    return select.first >= results.size() || resp::is_error(results[select.first]);
  });
  std::set<std::size_t, std::greater<>> ranks;
  for (const Queued::Command& command : queued.commands) ranks.insert(command.rank);

  for (const std::size_t rank : ranks) {
    for (auto& [database, batch] : gather(queued, rank, first_database, results)) {
      job.use_database(database);
      co_await apply(job, *batch.follow_up, batch.outcomes);
      for (std::size_t i = 0; i < batch.places.size(); ++i)
        results[batch.places[i]] = std::move(batch.outcomes[i].reply);
    }
  }
  co_return fmt::format("*{}\r\n{}", results.size(), fmt::join(results, ""));
}

}  // namespace

ReplyHook FollowUps::hook_for(FollowUp& follow_up, std::size_t rank, Outcome outcome) {
  return [this, &follow_up, rank, outcome = std::move(outcome)](Reply reply,
                                                                std::string_view bytes) mutable {
    outcome.reply = bytes;
    on_reply(std::move(reply), follow_up, rank, std::move(outcome));
  };
}

void FollowUps::on_reply(Reply reply, FollowUp& follow_up, std::size_t rank, Outcome outcome) {
  Client& client = reply.client();
  if (const auto count = outcome.reply == resp::queued ? queued_commands(client) : std::nullopt) {
    auto& queued = client.session().of_transaction().get<Queued>();
    for (const std::string& key : outcome.keys) queued.bytes += key.size() + sizeof(std::string);
    queued.commands.push_back({*count - 1, &follow_up, rank, std::move(outcome)});
    if (queued.bytes > tools_.settings.limits.request_size)
      client.close("the keys that its transaction names are more than limits.request_size");
    reply.send(resp::queued);
  } else if (!follow_up.is_needed_for(outcome)) {
    reply.send(outcome.reply);
  } else {
    jobs_.answer(std::move(reply),
                 [&follow_up, outcomes = std::vector{std::move(outcome)}](
                     Job& job) mutable -> net::Async<std::string> {
                   co_await apply(job, follow_up, outcomes);
                   co_return std::move(outcomes[0].reply);
                 });
  }
}

void FollowUps::note_select(Client& client, int database) {
  if (const auto place = queued_commands(client))
    client.session().of_transaction().get<Queued>().selects[*place] = database;
}

bool FollowUps::has_any(Client& client) {
  const auto* queued = client.session().of_transaction().find<Queued>();
  return queued != nullptr && !queued->commands.empty();
}

Step FollowUps::run_exec(Client& client, const std::function<Step()>& run) {
  auto hook = [this, queued = client.session().of_transaction().get<Queued>(),
               database = client.session().database()](Reply reply,
                                                       std::string_view outcome) mutable {
    if (!outcome.starts_with('*') || resp::is_null(outcome)) {
      reply.send(outcome);
      return;
    }
    const auto elements = resp::elements_of(outcome);
    jobs_.answer(std::move(reply), [queued = std::move(queued), database,
                                    results = std::vector<std::string>(
                                        elements.begin(), elements.end())](Job& job) mutable {
      return follow_up_all(job, std::move(queued), database, std::move(results));
    });
  };
  return run_then(client, run, std::move(hook));
}

}  // namespace nearside::core
