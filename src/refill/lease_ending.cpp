#include "nearside/refill/lease_ending.hpp"

#include "nearside/invalidation/set_options.hpp"

namespace nearside::refill {
namespace {

// A login that may not use Nearside's keys has no leases, so errors do not matter.
net::Async<> revoke(core::Job& job, Strings keys) {
  const Commands commands = invalidation::revocations(keys, job.topology().is_cluster());
  co_await job.try_all(commands);
}

}  // namespace

core::Interests LeaseEnding::interest_in(const config::Rule& rule) const {
  if (!leases_.is_in_use()) return 0;
  return core::interest::deletes | (rule.keeps_copies() ? core::interest::writes : 0);
}

core::Step LeaseEnding::run(core::Client& client, const command::Call& call, core::Next next) {
  const bool is_leased =
      call.spec->name == "cache.set" && invalidation::has_set_option(call.args, "lease");
  if (is_leased || !call.has(command::flag::writes) || call.has(command::flag::blocks) ||
      !proxy_.topology().is_ready())
    return next(call);

  Strings keys =
      core::keys_where(proxy_.settings().rules, call.keys, [&](const config::Rule& rule) {
        return call.kind == command::Kind::del || rule.keeps_copies();
      });
  // The client's command may be queued in a transaction and never run, or may not take the job's
  // lane.
  if (client.holds_state() || call.unfinished != nullptr || proxy_.forwarder().is_diverted(client))
    return next.then(call, *this, std::move(keys));
  // The job's commands go first, on the same lanes.
  jobs_.start(client.session().identity(), client.session().database(),
              [keys = std::move(keys)](core::Job& job) { return revoke(job, keys); });
  return next(call);
}

bool LeaseEnding::is_needed_for(const core::Outcome& outcome) const {
  return !outcome.reply.empty() && !resp::is_error(outcome.reply);
}

net::Async<> LeaseEnding::follow_up(core::Job& job, std::span<core::Outcome> outcomes) {
  Strings keys;
  for (const core::Outcome& outcome : outcomes)
    keys.insert(keys.end(), outcome.keys.begin(), outcome.keys.end());
  return revoke(job, std::move(keys));
}

}  // namespace nearside::refill
