#include "nearside/refill/leases.hpp"

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "refresh.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;
using core::Job;
using invalidation::lease_key;
using invalidation::read_command;
using State = LeaseResult::State;

bool has_left(const core::Client* caller) {
  return caller != nullptr && (caller->is_closing() || caller->gone_at() <= read_clock());
}

}  // namespace

Leases::Leases(core::Proxy& proxy, invalidation::Pruner& pruner, values::Values& values,
               rules::TtlPolicy& ttls)
    : proxy_(proxy),
      pruner_(pruner),
      values_(values),
      ttls_(ttls),
      granted_(proxy.figures(), "leases_granted", "Leases for a missing key."),
      early_refreshes_(proxy.figures(), "early_refreshes", "Leases for a key that still exists."),
      waits_(proxy.figures(), "lease_waits", "Reads that waited for another's lease."),
      refused_(proxy.figures(), "leases_refused", "Writes refused for their lease."),
      guards_(proxy) {
  on_new_settings();
}

void Leases::on_new_settings() {
  const auto has_loader = [](const config::Rule& rule) { return rule.loader.has_value(); };
  if (std::ranges::any_of(proxy_.settings().rules.all(), has_loader)) note_use();
}

void Leases::note_use() {
  if (!std::exchange(is_in_use_, true)) proxy_.stages().reconsider();
}

net::Async<LeaseResult> Leases::fetch(Job& job, LeaseRequest request, Time deadline,
                                      const core::Client* caller) {
  for (;;) {
    LeaseResult found = co_await try_once(job, request);
    if (found.value && found.ttl_ms >= 0) {
      const config::Rule& rule = proxy_.settings().rules.match(request.key);
      const Hint hint = hint_for(rule, found);
      const upstream::Lane& lane = job.lane_for(request.key);
      if (rule.fills() && lane.caches()) store_hint(proxy_, lane.scope(), request.key, hint);
      if (found.lease_left_ms == 0 && request.refresh_below_ms < 0 &&
          hint.is_due(rule, found.ttl_ms)) {
        request.refresh_below_ms = found.ttl_ms;
        continue;
      }
    }
    if (found.value) found.value = co_await values_.open(job, request.key, std::move(*found.value));
    if (found.state != State::busy) co_return found;

    if (!std::exchange(request.has_waited, true)) ++waits_;
    if (read_clock() < deadline) co_await await_change(job, request, found, deadline, caller);
    if (read_clock() >= deadline || has_left(caller)) co_return LeaseResult();
  }
}

// The lease stands in for a claim while its key is added to the indexes. An invalidation that comes
// before that is also before the caller starts its work.
net::Async<LeaseResult> Leases::try_once(Job& job, const LeaseRequest& request) {
  const std::string token = unique_token();
  Commands commands(1, take_lease(request, token));
  commands.push_back(read_command({"EXISTS", request.key}));
  commands[1].watch = guards_.add(job, request.key, token, 1ms * request.lease_ms);
  job.fill(request.key);
  const Time sent = read_clock();
  const Job::Replies replies = co_await job.try_all(commands);
  LeaseResult found = resp::is_error(replies[0]) ? LeaseResult() : read_lease_result(replies[0]);
  if (found.state != State::miss && found.state != State::refresh) {
    guards_.remove(token);
    core::throw_if_error(replies[0]);
    note_use();
    if (found.state == State::absent) job.fill(lease_key(request.key));
    co_return found;
  }

  note_use();
  ++(found.value ? early_refreshes_ : granted_);
  found.token = token;
  proxy_.coherence().note_hand_off(read_clock(), job.lane_for(request.key).scope());
  if (found.value) guards_.expect_expiry(token, sent + 1ms * (found.ttl_ms - 2));
  if (!request.indexes.empty()) pruner_.note_use(job, request.indexes, request.lease_ms);
  const Commands enlistments = invalidation::enlist(request.key, request.lease_ms, request.indexes);
  const Job::Replies enlisted = co_await job.try_all(enlistments);
  for (const std::string& reply : enlisted) {
    if (!resp::is_error(reply)) continue;
    const std::string error(resp::text_of(reply));
    co_await release(job, request.key, token);
    throw core::JobError(error);
  }
  co_return found;
}

// Redis announces a write or a release. It may be slow to announce that the lease has run out, and
// says nothing when another node takes over, or to a user who may not track.
net::Async<> Leases::await_change(Job& job, const LeaseRequest& request, const LeaseResult& found,
                                  Time deadline, const core::Client* caller) {
  bool has_changed = false;
  const auto wake = [&] {
    has_changed = true;
    proxy_.loop().defer(job.sleeper().task());
  };
  const std::string lease = lease_key(request.key);
  Commands looks(1, read_command({"EXISTS", request.key}));
  looks.push_back(read_command({"GET", lease}));
  looks[0].watch = std::make_shared<core::KeyWatch>(proxy_.key_watches(), request.key, wake);
  looks[1].watch = std::make_shared<core::KeyWatch>(proxy_.key_watches(), lease, wake);
  const std::uint32_t epoch = proxy_.topology().epoch();
  deadline = std::min(deadline, read_clock() + 1ms * (found.lease_left_ms + 1));
  const Job::Replies seen = co_await job.run_all(looks);
  if (resp::integer_of(seen[0]) != 0 || resp::text_of(seen[1]) != found.lease) co_return;

  if (!job.lane_for(request.key).caches()) deadline = std::min(deadline, read_clock() + 50ms);
  while (!has_changed && read_clock() < deadline && proxy_.topology().epoch() == epoch &&
         !has_left(caller)) {
    co_await job.sleeper().sleep(std::min(deadline, read_clock() + 500ms));
  }
}

// By these replies, the guard has heard of every write that was made before now.
net::Async<std::optional<Terms>> Leases::check(Job& job, const std::string& key,
                                               const std::string& token, std::int64_t& left_ms) {
  Commands reads(1, read_command({"GET", lease_key(key)}));
  reads.push_back(read_command({"PTTL", lease_key(key)}));
  const Job::Replies replies = co_await job.run_all(reads);
  left_ms = resp::integer_of(replies[1]).value_or(0);
  const auto terms = read_terms(resp::text_of(replies[0]), token);
  if (!terms || guards_.remove(token)) co_return terms;
  const Command revocation = revoke_lease(key, token);
  co_await job.run(revocation);
  co_return std::nullopt;
}

net::Async<bool> Leases::commit(Job& job, TaggedWrite write, Life life, std::string token) {
  std::int64_t left_ms = 0;
  const std::optional<Terms> terms = co_await check(job, write.key, token, left_ms);
  std::string reply = "_\r\n";
  if (terms) {
    life.recompute_ms = std::max<std::int64_t>(1, terms->lease_ms - left_ms);
    ttls_.note_recompute(write.key, 1ms * life.recompute_ms);
    write.ttl_ms = ttls_.ttl_for(write.key, write.ttl_ms, write.condition == "NX");
    write.plan_life(proxy_.settings().rules.match(write.key), life);
    write.indexes.insert(write.indexes.end(), terms->indexes.begin(), terms->indexes.end());
    if (!write.indexes.empty()) pruner_.note_use(job, write.indexes, write.ttl_ms);
    const Commands enlistments = invalidation::enlist(write.key, write.ttl_ms, write.indexes);
    co_await job.run_all(enlistments);
    const Command command = write_under_lease(write, token);
    reply = co_await job.run(command);
  }
  if (resp::is_null(reply)) ++refused_;
  co_return !resp::is_null(reply);
}

net::Async<bool> Leases::release(Job& job, std::string key, std::string token,
                                 std::string_view mark, std::int64_t mark_ms, std::string text) {
  std::int64_t left_ms = 0;
  const std::optional<Terms> terms = co_await check(job, key, token, left_ms);
  if (!terms) co_return false;
  Commands commands;
  if (mark == absent_mark && mark_ms > 0) {
    commands = invalidation::enlist(key, mark_ms, terms->indexes);
    co_await job.run_all(commands);
  }

  commands.assign(1, end_lease(key, token, mark, mark_ms, text));
  if (mark == absent_mark && mark_ms > 0) {
    commands.push_back(read_command({"EXISTS", key}));
    commands[1].watch = guards_.add(job, key, token, 1ms * mark_ms);
  }
  const Job::Replies replies = co_await job.run_all(commands);
  co_return resp::integer_of(replies[0]) == 1;
}

}  // namespace nearside::refill
