#include "fallback.hpp"

#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::refill {
namespace {

using invalidation::read_command;

constexpr std::string_view shorten_lua = R"(
local ttl = redis.call('PTTL', KEYS[1])
if ttl == -1 or ttl > tonumber(ARGV[1]) then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
)";

std::optional<std::string> older_name(const proxy::Agent& agent, std::string_view key) {
  return agent.proxy().settings.rules.match(key).older_name(key);
}

}  // namespace

net::Async<std::optional<std::string>> read_older(proxy::Agent& agent, const std::string& key) {
  const auto older = older_name(agent, key);
  if (!older) co_return std::nullopt;
  co_await agent.await_topology();
  agent.fill(*older);
  const Commands get(1, read_command({"GET", *older}));
  const proxy::Agent::Replies replies = co_await agent.try_all(get);
  if (resp::is_null(replies[0]) || replies[0].starts_with("-WRONGTYPE")) co_return std::nullopt;
  proxy::throw_if_error(replies[0]);
  ++agent.proxy().stats.fallback_reads;
  co_return co_await agent.proxy().values.open(agent, *older,
                                               std::string(resp::text_of(replies[0])));
}

net::Async<std::optional<std::string>> read_with_fallback(proxy::Agent& agent,
                                                          const std::string& key) {
  if (!older_name(agent, key)) co_return std::nullopt;
  agent.fill(key);
  const Command look = read_command({"EXISTS", key});
  const std::string exists = co_await agent.run(look);
  if (resp::integer_of(exists) != 0) co_return std::nullopt;
  co_return co_await read_older(agent, key);
}

net::Async<> limit_older(proxy::Agent& agent, const Strings& keys, bool may_have_deleted) {
  if (keys.size() == 1 && !older_name(agent, keys[0])) co_return;
  Commands commands;
  for (const std::string& key : keys) commands.push_back(read_command({"PTTL", key}));
  const proxy::Agent::Replies ttls = co_await agent.run_all(commands);
  commands.clear();
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const auto older = older_name(agent, keys[i]);
    const std::int64_t ttl_ms = resp::integer_of(ttls[i]).value_or(-1);
    if (!older || ttl_ms == -1 || (ttl_ms < 0 && !may_have_deleted)) continue;
    // The older name must go first, and its TTL is set later.
    constexpr std::int64_t margin_ms = 50;
    const std::string limit = std::to_string(ttl_ms - margin_ms);
    commands.push_back(invalidation::eval(
        shorten_lua, {*older}, std::array<std::string_view, 1>{limit}, command::flag::writes));
  }
  co_await agent.run_all(commands);
}

}  // namespace nearside::refill
