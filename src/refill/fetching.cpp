#include "nearside/refill/fetching.hpp"

#include <fmt/format.h>

#include "local_answer.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "refresh.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;
using command::Call;
using core::Client;
using core::Job;
using core::Step;

struct FetchOptions {
  std::int64_t wait_ms = 30'000;  // time for a waiter to take over from a holder that has died
  std::int64_t lease_ms = LeaseRequest().lease_ms;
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

Fetching::Fetching(core::Proxy& proxy, Leases& leases, Fallback& fallback,
                   const values::Values& values)
    : proxy_(proxy),
      leases_(leases),
      fallback_(fallback),
      values_(values),
      jobs_(proxy.job_tools()) {
  proxy.added_commands().add(
      {{"cache.fetch", -2, command::flag::reads, {1, 1}},
       std::bind_front(&Fetching::run_fetch, this),
       "CACHE.FETCH <key> [WAIT <ms>] [LEASE <ms>] [TAG <tag>]... [DEPENDS <key>]...",
       "Get the value, or a lease to compute it while all other callers wait."});
  proxy.added_commands().add({{"cache.release", -3, command::flag::annotates, {1, 1}},
                              std::bind_front(&Fetching::run_release, this),
                              "CACHE.RELEASE <key> <token> [ABSENT <ms>]",
                              "Give a lease up. ABSENT records that the source has no such item."});
}

Step Fetching::run_fetch(Client& client, const Call& call) {
  FetchOptions options = parse_fetch(call.args);
  if (!options.error.empty()) return proxy_.router().refuse(client, call, options.error);

  const std::string_view key = call.args[1];
  const auto [found, is_older] = answer_from_cache(proxy_, values_, client, key, false, true);
  if (found.wait) return *found.wait;

  RefreshNeed need;
  std::string at_hand;
  if (found.entry != nullptr) {
    cache::Entry& entry = *found.entry;
    const bool may_refresh = !is_older && !entry.is_nil && !proxy_.settings().upstream.read_only;
    if (may_refresh) need = judge_hit(proxy_, entry, client.now());
    if (!need.asks_redis) {
      proxy_.reads().count_hit(client, entry);
      write_fetched(client.out(), entry.is_nil ? "absent" : "hit",
                    entry.is_nil ? "" : entry.value(), "", client.session().protocol());
      return Step::done;
    }
    if (!client.is_idle()) return Step::wait;
    at_hand = entry.value();
    postpone_refresh(proxy_, entry, client.now());
  }

  if (const auto step = proxy_.router().await_own_turn(client, call)) return *step;
  proxy_.reads().count_unserved(client, key, found);
  client.note_blocking();
  LeaseRequest request{std::string(key), options.lease_ms, std::move(options.indexes),
                       need.refresh_below_ms};
  jobs_.answer(
      core::Reply(client, core::Order::bars_all),
      [this, &client, request = std::move(request), deadline = client.now() + 1ms * options.wait_ms,
       at_hand](Job& job) { return fetch(job, client, request, deadline, at_hand); });
  return Step::done;
}

// `at_hand` is a value that was fit to serve when the command came.
net::Async<std::string> Fetching::fetch(Job& job, Client& client, LeaseRequest request,
                                        Time deadline, std::string at_hand) {
  constexpr std::array<std::string_view, 7> states{"hit",     "miss",    "refresh", "absent",
                                                   "timeout", "timeout", "timeout"};
  LeaseResult found;
  Buffer value;
  try {
    found.value = co_await fallback_.read_if_missing(job, request.key);
    if (found.value) found.state = LeaseResult::State::hit;
    for (bool asks = !found.value; asks; asks = found.state == LeaseResult::State::failed)
      found = co_await leases_.fetch(job, request, deadline, &client);
    if (found.value) resp::write_bulk(value, *found.value);
  } catch (const core::JobError& error) {
    const std::string_view cause = error.what();
    if (!core::is_outage(cause)) throw;
    if (at_hand.empty()) at_hand = proxy_.forwarder().find_stale_value(client, request.key);
    if (at_hand.empty() || resp::is_null(at_hand) || values_.is_sealed(request.key, at_hand)) throw;
    found = {LeaseResult::State::hit};
    value.append(at_hand);
  }
  Buffer out;
  write_fetched(out, states.at(static_cast<std::size_t>(found.state)), value.view(), found.token,
                client.session().protocol());
  co_return std::string(out.view());
}

Step Fetching::run_release(Client& client, const Call& call) {
  const bool is_absent = call.args.size() == 5 && is_word(call.args[3], "absent");
  if (call.args.size() != 3 && !is_absent)
    return proxy_.router().refuse(client, call, "ERR syntax error");
  const auto absent_ms = is_absent ? command::parse_ms(call.args[4], 1) : 0;
  if (!absent_ms) return proxy_.router().refuse(client, call, command::needs_ms("ABSENT", 1));

  if (const auto step = proxy_.router().await_own_turn(client, call)) return *step;

  auto work = [this, key = std::string(call.args[1]), token = std::string(call.args[2]),
               ms = *absent_ms](Job& job) -> net::Async<std::string> {
    const bool held = co_await leases_.release(job, key, token, ms > 0 ? absent_mark : "", ms);
    drop_hint(job, key);
    const Strings keys(1, key);
    if (held && ms > 0) co_await limit_older(job, keys, true);
    co_return held ? ":1\r\n" : ":0\r\n";
  };
  jobs_.answer(core::Reply(client, core::Order::bars_all), std::move(work));
  return Step::done;
}

Step Fetching::run_set(Client& client, const Call& call, invalidation::SetOptions options) {
  if (const auto step = proxy_.router().await_own_turn(client, call)) return *step;
  auto work = [this, options = std::move(options),
               protocol = client.session().protocol()](Job& job) -> net::Async<std::string> {
    const Life life{.stale_ms = options.stale_ms};
    const bool is_written = co_await leases_.commit(job, options.write, life, *options.lease);
    if (is_written) co_return std::string(resp::ok);
    co_return protocol == resp::Protocol::resp3 ? "_\r\n" : "$-1\r\n";
  };
  jobs_.answer(core::Reply(client, core::Order::bars_all), std::move(work));
  return Step::done;
}

}  // namespace nearside::refill
