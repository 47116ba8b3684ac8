#include "nearside/refill/fallback.hpp"

#include <fmt/format.h>

#include "nearside/invalidation/index_scripts.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::refill {
namespace {

using invalidation::read_command;

constexpr std::string_view shorten_lua = R"(
local ttl = redis.call('PTTL', KEYS[1])
if ttl == -1 or ttl > tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
)";

std::optional<std::string> older_name(const core::Job& job, std::string_view key) {
  return job.settings().rules.match(key).older_name(key);
}

}  // namespace

core::Interests Fallback::interest_in(const config::Rule& rule) const {
  return rule.fallback ? core::interest::writes : 0;
}

core::Step Fallback::run(core::Client& /*client*/, const command::Call& call, core::Next next) {
  if (!call.has(command::flag::writes) || call.has(command::flag::blocks)) return next(call);
  const auto has_fallback = [](const config::Rule& rule) { return rule.fallback.has_value(); };
  return next.then(call, *this, core::keys_where(rules_, call.keys, has_fallback));
}

bool Fallback::is_needed_for(const core::Outcome& outcome) const {
  return !outcome.reply.empty() && !resp::is_error(outcome.reply);
}

// The write has run, so a failure here is only logged.
net::Async<> Fallback::follow_up(core::Job& job, std::span<core::Outcome> outcomes) {
  for (core::Outcome& outcome : outcomes) {
    const bool takes = outcome.command == "getdel";
    const bool has_acted =
        takes || outcome.reply == resp::ok || resp::integer_of(outcome.reply) > 0;
    try {
      if (takes && resp::is_null(outcome.reply)) {
        const std::optional<std::string> older = co_await read_older(job, outcome.keys[0]);
        if (older) outcome.reply = fmt::format("${}\r\n{}\r\n", older->size(), *older);
      }
      co_await limit_older(job, outcome.keys, has_acted);
    } catch (const core::JobError& error) {
      log::warning("cannot limit the life of a key under fallback_prefix: " +
                   printable(error.what()));
    }
  }
}

net::Async<std::optional<std::string>> Fallback::read_older(core::Job& job,
                                                            const std::string& key) {
  const auto older = older_name(job, key);
  if (!older) co_return std::nullopt;
  co_await job.await_topology();
  job.fill(*older);
  const Commands get(1, read_command({"GET", *older}));
  const core::Job::Replies replies = co_await job.try_all(get);
  if (resp::is_null(replies[0]) || replies[0].starts_with("-WRONGTYPE")) co_return std::nullopt;
  core::throw_if_error(replies[0]);
  ++reads_;
  co_return co_await values_.open(job, *older, std::string(resp::text_of(replies[0])));
}

net::Async<std::optional<std::string>> Fallback::read_if_missing(core::Job& job,
                                                                 const std::string& key) {
  if (!older_name(job, key)) co_return std::nullopt;
  job.fill(key);
  const Command look = read_command({"EXISTS", key});
  const std::string exists = co_await job.run(look);
  if (resp::integer_of(exists) != 0) co_return std::nullopt;
  co_return co_await read_older(job, key);
}

net::Async<> limit_older(core::Job& job, const Strings& keys, bool may_have_deleted) {
  if (keys.size() == 1 && !older_name(job, keys[0])) co_return;
  Commands commands;
  for (const std::string& key : keys) commands.push_back(read_command({"PTTL", key}));
  const core::Job::Replies ttls = co_await job.run_all(commands);
  commands.clear();
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const auto older = older_name(job, keys[i]);
    const std::int64_t ttl_ms = resp::integer_of(ttls[i]).value_or(-1);
    if (!older || ttl_ms == -1 || (ttl_ms < 0 && !may_have_deleted)) continue;
    // The older name must go first, and its TTL is set later.
    constexpr std::int64_t margin_ms = 50;
    const std::string limit = std::to_string(ttl_ms - margin_ms);
    commands.push_back(invalidation::eval(
        shorten_lua, {*older}, std::array<std::string_view, 1>{limit}, command::flag::writes));
  }
  co_await job.run_all(commands);
}

}  // namespace nearside::refill
