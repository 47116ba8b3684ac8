#include "invalidating.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "selection.hpp"

namespace nearside::invalidation {
namespace {

using broker::Selector;
using command::Call;
using proxy::Agent;
using proxy::Client;
using proxy::Reply;
using proxy::Step;

// The cause's code stays in front, where client libraries look for it.
std::string explain(std::string_view cause, std::string_view what_happened) {
  if (cause.starts_with("NOAUTH")) return resp::error(cause);
  const std::string_view code = cause.substr(0, cause.find(' '));
  cause.remove_prefix(std::min(cause.size(), code.size() + 1));
  if (cause.starts_with("nearside: ")) cause.remove_prefix(10);
  return resp::error(
      fmt::format("{} nearside: {}, and it is safe to repeat: {}", code, what_happened, cause));
}

// Gives the number of keys that existed only under their older names.
net::Async<std::string> delete_older(Agent& agent, Strings keys) {
  Commands commands;
  for (const std::string& key : keys) {
    const auto older = agent.proxy().settings.rules.match(key).older_name(key);
    if (!older) continue;
    commands.push_back(read_command({"EXISTS", key}));
    commands.push_back(unlinks({&*older, 1}, true, command::flag::writes)[0]);
  }
  const Agent::Replies replies = co_await agent.run_all(commands);
  std::size_t count = 0;
  for (std::size_t i = 0; i < replies.size(); i += 2)
    count += resp::integer_of(replies[i]) < resp::integer_of(replies[i + 1]) ? 1U : 0U;
  co_return fmt::format(":{}\r\n", count);
}

struct Deleted {
  Strings keys;
  std::vector<std::size_t> places;
};

std::map<int, Deleted> sort_by_database(const proxy::FollowUps& queued, resp::Args results) {
  std::map<int, Deleted> by_database;
  int database = queued.first_database;
  for (const auto& [place, selects, keys, gives_values] : queued.commands) {
    if (place >= results.size() || resp::is_error(results[place])) continue;
    database = selects.value_or(database);
    if (selects || gives_values) continue;
    Deleted& deleted = by_database[database];
    deleted.keys.insert(deleted.keys.end(), keys.begin(), keys.end());
    deleted.places.push_back(place);
  }
  return by_database;
}

}  // namespace

Step Invalidating::run_invalidate(Client& client, const Call& call) {
  const auto selector = broker::parse_selector(call.args[1]);
  if (!selector)
    return refuse(client, call, "ERR syntax error: expected KEY, TAG, PREFIX or PATTERN");
  const resp::Args given = call.args.subspan(2);
  if (*selector != Selector::key && std::ranges::any_of(given, &std::string_view::empty))
    return refuse(client, call, "ERR a tag, prefix or pattern cannot be empty");
  if (const auto step = await_writable(client, call)) return *step;
  if (const auto step = await_job_turn(client, call)) return *step;

  pruner_.note_use(client.session(), {}, no_ttl);
  auto work = [this, selector = *selector, args = Strings(given.begin(), given.end())](
                  Agent& agent) -> net::Async<std::string> {
    Purge purge(agent);
    try {
      co_await purge_selection(purge, selector, args);
    } catch (const proxy::JobError& error) {
      co_return explain(error.what(), fmt::format("the invalidation stopped after deleting {} keys",
                                                  purge.deleted()));
    }
    const std::string error =
        co_await pass_on(agent, selector, args, fmt::format("deleted {} keys", purge.deleted()));
    co_return error.empty() ? fmt::format(":{}\r\n", purge.deleted()) : error;
  };
  jobs_.answer(Reply(client, proxy::Order::bars_all), std::move(work));
  return Step::done;
}

net::Async<std::string> Invalidating::pass_on(Agent& agent, Selector selector, const Strings& args,
                                              std::string done_here) {
  try {
    co_await regions_.pass_on(agent, selector, args);
  } catch (const proxy::JobError& error) {
    co_return explain(error.what(),
                      done_here + " here, but the invalidation was not passed on to other regions");
  }
  co_return "";
}

// The command itself goes to Redis as it is, so its reply and its place in a transaction are too.
Step Invalidating::run_delete(Client& client, const Call& call) {
  if (call.kind == command::Kind::exec) {
    return route_then(client, call, [this](Reply reply, std::string_view outcome) {
      after_exec(std::move(reply), outcome);
    });
  }
  const bool ends_leases_late = client.proxy().uses_leases && client.holds_state();
  Strings keys;
  for (const std::string_view key : call.args.subspan(1)) {
    if (ends_leases_late || client.proxy().settings.rules.match(key).follows_deletes())
      keys.emplace_back(key);
  }
  if (keys.empty()) return route(client, call);
  if (!client.is_idle()) return Step::wait;

  std::int64_t only_older = 0;
  if (!queued_commands(client)) {
    const std::string* outcome =
        jobs_.run_first(client, [keys](Agent& agent) { return delete_older(agent, keys); });
    if (outcome == nullptr) return Step::wait;
    if (resp::is_error(*outcome)) return refuse(client, call, resp::text_of(*outcome));
    only_older = resp::integer_of(*outcome).value_or(0);
  }
  return route_then(
      client, call,
      [this, keys = std::move(keys), only_older](Reply reply, std::string_view outcome) {
        const auto count = resp::integer_of(outcome);
        const std::string sum =
            count ? fmt::format(":{}\r\n", *count + only_older) : std::string(outcome);
        after_delete(std::move(reply), sum, keys);
      });
}

void Invalidating::after_delete(Reply reply, std::string_view outcome, const Strings& keys) {
  Client& client = reply.client();
  if (const auto queued = queued_commands(client); queued && outcome == resp::queued)
    note_queued(client, {*queued - 1, std::nullopt, keys});
  if (!resp::integer_of(outcome)) {
    reply.send(outcome);
    return;
  }
  jobs_.answer(std::move(reply),
               [this, keys, count = std::string(outcome)](Agent& agent) -> net::Async<std::string> {
                 const std::string error = co_await follow_deletion(agent, keys);
                 co_return error.empty() ? count : error;
               });
}

// The transaction has run, so a failure shows only in the results that it is about.
void Invalidating::after_exec(Reply reply, std::string_view outcome) {
  const std::shared_ptr deletes = std::move(reply.client().session().follow_ups);
  if (!outcome.starts_with('*') || resp::is_null(outcome)) {
    reply.send(outcome);
    return;
  }
  auto work = [this, deletes,
               results = std::string(outcome)](Agent& agent) -> net::Async<std::string> {
    auto elements = resp::elements_of(results);
    std::deque<std::string> opened;
    for (const auto& command : deletes->commands) {
      if (!command.gives_values || command.place >= elements.size()) continue;
      try {
        opened.push_back(
            co_await agent.proxy().values.open_reply(agent, elements[command.place], command.keys));
      } catch (const proxy::JobError& failure) {
        opened.push_back(resp::error(failure.what()));
      }
      elements[command.place] = opened.back();
    }
    std::string error;
    for (const auto& [database, deleted] : sort_by_database(*deletes, elements)) {
      agent.use_database(database);
      if (error.empty()) error = co_await follow_deletion(agent, deleted.keys);
      for (const std::size_t place : deleted.places) {
        if (!error.empty()) elements[place] = error;
      }
    }
    co_return fmt::format("*{}\r\n{}", elements.size(), fmt::join(elements, ""));
  };
  jobs_.answer(std::move(reply), std::move(work));
}

net::Async<std::string> Invalidating::follow_deletion(Agent& agent, Strings keys) {
  Purge purge(agent);
  try {
    co_await purge.revoke(keys);
    co_await purge.unlink_older(keys);
    std::erase_if(keys, [&](const std::string& key) {
      return !agent.proxy().settings.rules.match(key).del_invalidates;
    });
    if (keys.empty()) co_return "";
    purge.drop_local_values(keys);
    co_await purge_dependents(purge, keys);
  } catch (const proxy::JobError& error) {
    co_return explain(error.what(),
                      fmt::format("the keys are deleted, but their invalidation stopped after "
                                  "deleting {} dependents",
                                  purge.deleted()));
  }
  co_return co_await pass_on(agent, Selector::key, keys, "deleted the keys");
}

}  // namespace nearside::invalidation
