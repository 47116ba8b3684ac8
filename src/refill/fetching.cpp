#include "fetching.hpp"

#include <fmt/format.h>

#include "fallback.hpp"
#include "local_answer.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "refresh.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;
using command::Call;
using proxy::Agent;
using proxy::Client;
using proxy::Step;

struct FetchOptions {
  std::int64_t wait_ms = 30'000;  // time for a waiter to take over from a holder that has died
  std::int64_t lease_ms = Ask().lease_ms;
  Strings indexes;
  std::string error;
};

FetchOptions parse_fetch(resp::Args args) {
  FetchOptions options;
  if (args.size() % 2 != 0) options.error = "ERR syntax error";
  for (std::size_t i = 2; i < args.size() && options.error.empty(); i += 2) {
    if (is_word(args[i], "wait")) {
      options.wait_ms = command::parse_ms(args[i + 1], 0).value_or(-1);
      if (options.wait_ms < 0) options.error = command::needs_ms("WAIT", 0);
    } else if (is_word(args[i], "lease")) {
      options.lease_ms = command::parse_ms(args[i + 1], 1).value_or(-1);
      if (options.lease_ms < 0) options.error = command::needs_ms("LEASE", 1);
    } else if (is_word(args[i], "tag")) {
      options.indexes.push_back(invalidation::tag_index(args[i + 1]));
    } else if (is_word(args[i], "depends")) {
      options.indexes.push_back(invalidation::dependents_index(args[i + 1]));
    } else {
      options.error = "ERR syntax error";
    }
  }
  if (options.error.empty()) options.error = invalidation::find_fault(options.indexes);
  return options;
}

// `value` is encoded, or empty.
void write_fetched(Buffer& out, std::string_view state, std::string_view value,
                   std::string_view token, resp::Protocol protocol) {
  out.append("*3\r\n");
  resp::write_bulk(out, state);
  value.empty() ? resp::write_null(out, protocol) : out.append(value);
  token.empty() ? resp::write_null(out, protocol) : resp::write_bulk(out, token);
}

}  // namespace

Step Fetching::run_fetch(Client& client, const Call& call) {
  FetchOptions options = parse_fetch(call.args);
  if (!options.error.empty()) return refuse(client, call, options.error);
  proxy::Proxy& proxy = client.proxy();
  const std::string_view key = call.args[1];
  const auto [found, is_older] = answer_from_cache(client, key, false, true);
  if (found.wait) return *found.wait;
  proxy.on_keys_read(client, {&key, {}, 1});

  Need need;
  std::string at_hand;
  if (found.entry != nullptr) {
    cache::Entry& entry = *found.entry;
    const bool may_refresh = !is_older && !entry.is_nil && !proxy.settings.upstream.read_only;
    if (may_refresh) need = judge_hit(proxy, entry, client.now());
    if (!need.asks_redis) {
      count_hit(client, entry);
      write_fetched(client.out(), entry.is_nil ? "absent" : "hit",
                    entry.is_nil ? "" : entry.value(), "", client.session().protocol);
      return Step::done;
    }
    if (!client.is_idle()) return Step::wait;
    at_hand = entry.value();
    postpone_refresh(proxy, entry, client.now());
  }

  if (const auto step = await_writable(client, call)) return *step;
  if (const auto step = await_job_turn(client, call)) return *step;
  proxy.stats.count_miss(proxy.settings.rules.index_for(key), found.miss);
  client.attempt().blocks = true;
  Ask ask{std::string(key), options.lease_ms, std::move(options.indexes), need.refresh_below_ms};
  jobs_.answer(
      proxy::Reply(client, proxy::Order::bars_all),
      [this, &client, ask = std::move(ask), deadline = client.now() + 1ms * options.wait_ms,
       at_hand](Agent& agent) { return fetch(agent, client, ask, deadline, at_hand); });
  return Step::done;
}

// `at_hand` is a value that was fit to serve when the command came.
net::Async<std::string> Fetching::fetch(Agent& agent, Client& client, Ask ask, Time deadline,
                                        std::string at_hand) {
  constexpr std::array<std::string_view, 7> states{"hit",     "miss",    "refresh", "absent",
                                                   "timeout", "timeout", "timeout"};
  Finding found;
  Buffer value;
  try {
    found.value = co_await read_with_fallback(agent, ask.key);
    if (found.value) found.state = Finding::State::hit;
    for (bool asks = !found.value; asks; asks = found.state == Finding::State::failed)
      found = co_await leases_.fetch(agent, ask, deadline, &client);
    if (found.value) resp::write_bulk(value, *found.value);
  } catch (const proxy::JobError& error) {
    const std::string_view cause = error.what();
    if (!proxy::is_outage(cause)) throw;
    if (at_hand.empty()) at_hand = find_stale_value(client, ask.key);
    if (at_hand.empty() || resp::is_null(at_hand) ||
        agent.proxy().values.is_sealed(ask.key, at_hand))
      throw;
    found = {Finding::State::hit};
    value.append(at_hand);
  }
  Buffer out;
  write_fetched(out, states.at(static_cast<std::size_t>(found.state)), value.view(), found.token,
                client.session().protocol);
  co_return std::string(out.view());
}

Step Fetching::run_release(Client& client, const Call& call) {
  const bool is_absent = call.args.size() == 5 && is_word(call.args[3], "absent");
  if (call.args.size() != 3 && !is_absent) return refuse(client, call, "ERR syntax error");
  const auto absent_ms = is_absent ? command::parse_ms(call.args[4], 1) : 0;
  if (!absent_ms) return refuse(client, call, command::needs_ms("ABSENT", 1));
  if (const auto step = await_writable(client, call)) return *step;
  if (const auto step = await_job_turn(client, call)) return *step;

  auto work = [this, key = std::string(call.args[1]), token = std::string(call.args[2]),
               ms = *absent_ms](Agent& agent) -> net::Async<std::string> {
    const bool held = co_await leases_.release(agent, key, token, ms > 0 ? absent_mark : "", ms);
    drop_hint(agent, key);
    const Strings keys(1, key);
    if (held && ms > 0) co_await limit_older(agent, keys, true);
    co_return held ? ":1\r\n" : ":0\r\n";
  };
  jobs_.answer(proxy::Reply(client, proxy::Order::bars_all), std::move(work));
  return Step::done;
}

Step Fetching::run_set(Client& client, const Call& call, invalidation::SetOptions options) {
  if (const auto step = await_job_turn(client, call)) return *step;
  auto work = [this, options = std::move(options),
               protocol = client.session().protocol](Agent& agent) -> net::Async<std::string> {
    const Life life{.stale_ms = options.stale_ms};
    const bool is_written = co_await leases_.commit(agent, options.write, life, *options.lease);
    if (is_written) co_return std::string(resp::ok);
    co_return protocol == resp::Protocol::resp3 ? "_\r\n" : "$-1\r\n";
  };
  jobs_.answer(proxy::Reply(client, proxy::Order::bars_all), std::move(work));
  return Step::done;
}

}  // namespace nearside::refill
