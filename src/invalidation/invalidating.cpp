#include "nearside/invalidation/invalidating.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "selection.hpp"

namespace nearside::invalidation {
namespace {

using broker::Selector;
using command::Call;
using core::Client;
using core::Job;
using core::Reply;
using core::Step;

// The cause's code stays in front, where client libraries look for it.
core::JobError explain(std::string_view cause, std::string_view what_happened) {
  if (cause.starts_with("NOAUTH")) return core::JobError{std::string(cause)};
  const std::string_view code = cause.substr(0, cause.find(' '));
  cause.remove_prefix(std::min(cause.size(), code.size() + 1));
  if (cause.starts_with("nearside: ")) cause.remove_prefix(10);
  return core::JobError{
      fmt::format("{} nearside: {}, and it is safe to repeat: {}", code, what_happened, cause)};
}

// Gives the number of keys that existed only under their older names.
net::Async<std::string> delete_older(Job& job, Strings keys) {
  Commands commands;
  for (const std::string& key : keys) {
    const auto older = job.settings().rules.match(key).older_name(key);
    if (!older) continue;
    commands.push_back(read_command({"EXISTS", key}));
    commands.push_back(unlinks({&*older, 1}, true, command::flag::writes)[0]);
  }
  const Job::Replies replies = co_await job.run_all(commands);
  std::size_t count = 0;
  for (std::size_t i = 0; i < replies.size(); i += 2)
    count += resp::integer_of(replies[i]) < resp::integer_of(replies[i + 1]) ? 1U : 0U;
  co_return fmt::format(":{}\r\n", count);
}

}  // namespace

Invalidating::Invalidating(core::Proxy& proxy, Pruner& pruner)
    : proxy_(proxy),
      pruner_(pruner),
      purged_(proxy.figures(), "keys_purged", "Keys that invalidations deleted from Redis."),
      regions_(proxy, purged_),
      jobs_(proxy.job_tools()) {
  proxy.added_commands().add({{"cache.invalidate", -3, command::flag::opaque},
                              std::bind_front(&Invalidating::run_invalidate, this),
                              "CACHE.INVALIDATE KEY|TAG|PREFIX|PATTERN <arg> [<arg> ...]",
                              "Delete keys and their dependents from Redis, in every region."});
}

Step Invalidating::run_invalidate(Client& client, const Call& call) {
  const auto selector = broker::parse_selector(call.args[1]);
  if (!selector)
    return proxy_.router().refuse(client, call,
                                  "ERR syntax error: expected KEY, TAG, PREFIX or PATTERN");
  const resp::Args given = call.args.subspan(2);
  if (*selector != Selector::key && std::ranges::any_of(given, &std::string_view::empty))
    return proxy_.router().refuse(client, call, "ERR a tag, prefix or pattern cannot be empty");

  if (const auto step = proxy_.router().await_own_turn(client, call)) return *step;

  pruner_.note_use(client.session(), {}, no_ttl);
  auto work = [this, selector = *selector,
               args = Strings(given.begin(), given.end())](Job& job) -> net::Async<std::string> {
    Purge purge(job, purged_);
    try {
      co_await purge_selection(purge, selector, args);
    } catch (const core::JobError& error) {
      throw explain(error.what(), fmt::format("the invalidation stopped after deleting {} keys",
                                              purge.deleted()));
    }
    co_await pass_on(job, selector, args, fmt::format("deleted {} keys", purge.deleted()));
    co_return fmt::format(":{}\r\n", purge.deleted());
  };
  jobs_.answer(Reply(client, core::Order::bars_all), std::move(work));
  return Step::done;
}

net::Async<> Invalidating::pass_on(Job& job, Selector selector, const Strings& args,
                                   std::string done_here) {
  try {
    co_await regions_.pass_on(job, selector, args);
  } catch (const core::JobError& error) {
    throw explain(error.what(),
                  done_here + " here, but the invalidation was not passed on to other regions");
  }
}

core::Interests Invalidating::interest_in(const config::Rule& rule) const {
  return rule.follows_deletes() ? core::interest::deletes : 0;
}

// The command itself goes on as it is, so it keeps its reply and its place in a transaction.
Step Invalidating::run(Client& client, const Call& call, core::Next next) {
  if (!client.is_idle()) return Step::wait;
  const Strings keys =
      core::keys_where(proxy_.settings().rules, call.keys, &config::Rule::follows_deletes);
  const auto run_delete = [&] { return next.then(call, *this, keys); };
  if (core::queued_commands(client)) return run_delete();

  if (const auto step = proxy_.router().await_redis(client)) return *step;
  const std::string* outcome =
      jobs_.run_first(client, [keys](Job& job) { return delete_older(job, keys); });
  if (outcome == nullptr) return Step::wait;
  if (resp::is_error(*outcome))
    return proxy_.router().refuse(client, call, resp::text_of(*outcome));
  return core::run_then(
      client, run_delete,
      [only_older = resp::integer_of(*outcome).value_or(0)](Reply reply, std::string_view deleted) {
        const auto count = resp::integer_of(deleted);
        reply.send(count ? fmt::format(":{}\r\n", *count + only_older) : std::string(deleted));
      });
}

bool Invalidating::is_needed_for(const core::Outcome& outcome) const {
  return resp::integer_of(outcome.reply).has_value();
}

net::Async<> Invalidating::follow_up(Job& job, std::span<core::Outcome> outcomes) {
  Strings keys;
  for (const core::Outcome& outcome : outcomes)
    keys.insert(keys.end(), outcome.keys.begin(), outcome.keys.end());
  Purge purge(job, purged_);
  try {
    co_await job.await_any_key();
    co_await purge.revoke(keys);
    co_await purge.unlink_older(keys);
    std::erase_if(keys, [&](const std::string& key) {
      return !job.settings().rules.match(key).del_invalidates;
    });
    if (keys.empty()) co_return;
    purge.drop_local_values(keys);
    co_await purge_dependents(purge, keys);
  } catch (const core::JobError& error) {
    throw explain(error.what(),
                  fmt::format("the keys are deleted, but their invalidation stopped after "
                              "deleting {} dependents",
                              purge.deleted()));
  }
  co_await pass_on(job, Selector::key, keys, "deleted the keys");
}

}  // namespace nearside::invalidation
