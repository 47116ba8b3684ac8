#include "leases.hpp"

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "refresh.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;
using invalidation::lease_key;
using invalidation::read_command;
using proxy::Agent;
using State = Finding::State;

bool has_left(const proxy::Client* caller) {
  return caller != nullptr && (caller->is_closing() || caller->gone_at() <= read_clock());
}

}  // namespace

net::Async<Finding> Leases::fetch(Agent& agent, Ask ask, Time deadline,
                                  const proxy::Client* caller) {
  for (;;) {
    Finding found = co_await try_once(agent, ask);
    if (found.value && found.ttl_ms >= 0) {
      const config::Rule& rule = proxy_.settings.rules.match(ask.key);
      const Hint hint = hint_for(rule, found);
      const upstream::Lane& lane = agent.lane_for(ask.key);
      if (rule.cache && lane.caches()) store_hint(proxy_, lane.scope(), ask.key, hint);
      if (found.lease_left_ms == 0 && ask.refresh_below_ms < 0 && hint.is_due(rule, found.ttl_ms)) {
        ask.refresh_below_ms = found.ttl_ms;
        continue;
      }
    }
    if (found.value)
      found.value = co_await proxy_.values.open(agent, ask.key, std::move(*found.value));
    if (found.state != State::busy) co_return found;

    if (!std::exchange(ask.has_waited, true)) ++proxy_.stats.lease_waits;
    if (read_clock() < deadline) co_await await_change(agent, ask, found, deadline, caller);
    if (read_clock() >= deadline || has_left(caller)) co_return Finding();
  }
}

// The lease stands in for a claim while its key is added to the indexes. An invalidation that comes
// before that is also before the caller starts its work.
net::Async<Finding> Leases::try_once(Agent& agent, const Ask& ask) {
  const std::string token = unique_token();
  Commands commands(1, take_lease(ask, token));
  commands.push_back(read_command({"EXISTS", ask.key}));
  commands[1].watch = guards_.add(agent, ask.key, token, 1ms * ask.lease_ms);
  agent.fill(ask.key);
  const Time sent = read_clock();
  const Agent::Replies replies = co_await agent.try_all(commands);
  Finding found = resp::is_error(replies[0]) ? Finding() : read_finding(replies[0]);
  if (found.state != State::miss && found.state != State::refresh) {
    guards_.remove(token);
    proxy::throw_if_error(replies[0]);
    proxy_.uses_leases = true;
    if (found.state == State::absent) agent.fill(lease_key(ask.key));
    co_return found;
  }

  proxy_.uses_leases = true;
  ++(found.value ? proxy_.stats.early_refreshes : proxy_.stats.leases_granted);
  found.token = token;
  proxy_.coherence.hand_offs.raise(read_clock(), agent.lane_for(ask.key).scope());
  if (found.value) guards_.expect_expiry(token, sent + 1ms * (found.ttl_ms - 2));
  if (!ask.indexes.empty()) pruner_.note_use(agent, ask.indexes, ask.lease_ms);
  const Commands enlistments = invalidation::enlist(ask.key, ask.lease_ms, ask.indexes);
  const Agent::Replies enlisted = co_await agent.try_all(enlistments);
  for (const std::string& reply : enlisted) {
    if (!resp::is_error(reply)) continue;
    const std::string error(resp::text_of(reply));
    co_await release(agent, ask.key, token);
    throw proxy::JobError(error);
  }
  co_return found;
}

// Redis announces a write or a release. It may be slow to announce that the lease has run out, and
// says nothing when another node takes over, or to a user who may not track.
net::Async<> Leases::await_change(Agent& agent, const Ask& ask, const Finding& found, Time deadline,
                                  const proxy::Client* caller) {
  bool has_changed = false;
  const auto wake = [&] {
    has_changed = true;
    proxy_.loop.defer(agent.sleeper().task());
  };
  const std::string lease = lease_key(ask.key);
  Commands looks(1, read_command({"EXISTS", ask.key}));
  looks.push_back(read_command({"GET", lease}));
  looks[0].watch = std::make_shared<proxy::KeyWatch>(proxy_.key_watches, ask.key, wake);
  looks[1].watch = std::make_shared<proxy::KeyWatch>(proxy_.key_watches, lease, wake);
  const std::uint32_t epoch = proxy_.topology.epoch();
  deadline = std::min(deadline, read_clock() + 1ms * (found.lease_left_ms + 1));
  const Agent::Replies seen = co_await agent.run_all(looks);
  if (resp::integer_of(seen[0]) != 0 || resp::text_of(seen[1]) != found.lease) co_return;

  if (!agent.lane_for(ask.key).caches()) deadline = std::min(deadline, read_clock() + 50ms);
  while (!has_changed && read_clock() < deadline && proxy_.topology.epoch() == epoch &&
         !has_left(caller)) {
    co_await agent.sleeper().sleep(std::min(deadline, read_clock() + 500ms));
  }
}

// By these replies, the guard has heard of every write that was made before now.
net::Async<std::optional<Terms>> Leases::check(Agent& agent, const std::string& key,
                                               const std::string& token, std::int64_t& left_ms) {
  Commands reads(1, read_command({"GET", lease_key(key)}));
  reads.push_back(read_command({"PTTL", lease_key(key)}));
  const Agent::Replies replies = co_await agent.run_all(reads);
  left_ms = resp::integer_of(replies[1]).value_or(0);
  const auto terms = read_terms(resp::text_of(replies[0]), token);
  if (!terms || guards_.remove(token)) co_return terms;
  const Command revocation = revoke_lease(key, token);
  co_await agent.run(revocation);
  co_return std::nullopt;
}

net::Async<bool> Leases::commit(Agent& agent, TaggedWrite write, Life life, std::string token) {
  std::int64_t left_ms = 0;
  const std::optional<Terms> terms = co_await check(agent, write.key, token, left_ms);
  std::string reply = "_\r\n";
  if (terms) {
    life.recompute_ms = std::max<std::int64_t>(1, terms->lease_ms - left_ms);
    proxy_.ttl_policy.note_recompute(write.key, 1ms * life.recompute_ms);
    write.ttl_ms = proxy_.ttl_policy.ttl_for(write.key, write.ttl_ms, write.condition == "NX");
    write.plan_life(proxy_.settings.rules.match(write.key), life);
    write.indexes.insert(write.indexes.end(), terms->indexes.begin(), terms->indexes.end());
    if (!write.indexes.empty()) pruner_.note_use(agent, write.indexes, write.ttl_ms);
    const Commands enlistments = invalidation::enlist(write.key, write.ttl_ms, write.indexes);
    co_await agent.run_all(enlistments);
    const Command command = write_under_lease(write, token);
    reply = co_await agent.run(command);
  }
  if (resp::is_null(reply)) ++proxy_.stats.leases_refused;
  co_return !resp::is_null(reply);
}

net::Async<bool> Leases::release(Agent& agent, std::string key, std::string token,
                                 std::string_view mark, std::int64_t mark_ms, std::string text) {
  std::int64_t left_ms = 0;
  const std::optional<Terms> terms = co_await check(agent, key, token, left_ms);
  if (!terms) co_return false;
  Commands commands;
  if (mark == absent_mark && mark_ms > 0) {
    commands = invalidation::enlist(key, mark_ms, terms->indexes);
    co_await agent.run_all(commands);
  }

  commands.assign(1, end_lease(key, token, mark, mark_ms, text));
  if (mark == absent_mark && mark_ms > 0) {
    commands.push_back(read_command({"EXISTS", key}));
    commands[1].watch = guards_.add(agent, key, token, 1ms * mark_ms);
  }
  const Agent::Replies replies = co_await agent.run_all(commands);
  co_return resp::integer_of(replies[0]) == 1;
}

}  // namespace nearside::refill
