// Decides whether a large request can run before all of it has come.
#include "nearside/proxy/dispatcher.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;
namespace flag = command::flag;

// Others have options or state that the rest of the request could change.
bool is_plain(const Call& call) {
  if (call.kind == Kind::unknown) return true;
  const bool has_plain_kind = call.kind == Kind::ordinary || call.kind == Kind::set ||
                              call.kind == Kind::conditional || call.kind == Kind::del ||
                              call.kind == Kind::mget || call.kind == Kind::get ||
                              call.kind == Kind::ping;
  return has_plain_kind && (!call.has(flag::container) || call.unfinished->known >= 2) &&
         !call.has(flag::blocks | flag::opens | flag::subscribes | flag::unannounced);
}

}  // namespace

std::optional<Step> Dispatcher::run_head(Client& client, const resp::Request& head,
                                         const resp::Unfinished& unfinished) {
  Call call = classify(head);
  call.unfinished = &unfinished;
  if (const auto step = check_login(client, call)) return step;
  // Without Redis, only a request that is held whole can be queued or answered here.
  if (!router_.topology().is_ready())
    return unfinished.fits_memory ? std::nullopt : router_.await_redis(client);

  if (const auto streamed = prepare_streaming(client, call)) {
    client.session().note_command(call.spec->name);
    return router_.reads().recorder().record(client, call,
                                             [&] { return stages_.run(client, *streamed); });
  }
  if (unfinished.fits_memory) return std::nullopt;
  return router_.refuse(client, call, router_.forwarder().budget().too_large("request"));
}

// What the missing arguments could mean is taken at its worst.
std::optional<Call> Dispatcher::prepare_streaming(const Client& client, Call call) const {
  if (!is_plain(call)) return std::nullopt;
  const bool hides_keys = command::hides_keys(call);
  // A request that has streamed through cannot follow a redirect.
  if (router_.topology().is_cluster() &&
      ((call.unfinished->fits_memory && !call.unfinished->is_stuck) || hides_keys ||
       call.keys.empty() || client.session().transaction() != nullptr))
    return std::nullopt;

  if (call.kind == Kind::ping) call.kind = Kind::ordinary;
  if ((call.kind == Kind::set || call.kind == Kind::conditional) && call.unfinished->missing > 1)
    call.flags |= flag::hands_off | flag::always;
  call.flags &= ~flag::cacheable;
  if (hides_keys) {
    // Only Redis's invalidations would tell which keys it wrote.
    const auto is_untracked = [](const config::Rule& rule) {
      return rule.cache && !rule.needs_tracking();
    };
    if (std::ranges::any_of(router_.settings().rules.all(), is_untracked)) return std::nullopt;
    call.keys = {};
    call.flags |= flag::any_key | (call.has(flag::reads) ? 0 : flag::opaque);
  }
  return stages_.need_whole(call) ? std::nullopt : std::optional(call);
}

}  // namespace nearside::core
