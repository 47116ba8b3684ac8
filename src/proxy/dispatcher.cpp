#include "nearside/proxy/dispatcher.hpp"

#include <fmt/format.h>

#include "nearside/forward/dedicated_connections.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;
namespace flag = command::flag;

// Redis's word that the default user needs no password.
constexpr Duration trusted_for = std::chrono::seconds(1);

bool needs_no_login(Kind kind) {
  return kind == Kind::auth || kind == Kind::hello || kind == Kind::quit || kind == Kind::reset;
}

// On a Cluster, Nearside holds a transaction's commands itself, and it words a subscriber's
// refusals.
bool is_taken_by_cluster_state(const Client& client, const Call& call) {
  if (call.kind == Kind::quit || call.kind == Kind::reset) return false;
  return client.session().transaction() != nullptr || is_resp2_subscriber(client);
}

}  // namespace

Dispatcher::Dispatcher(Router& router, upstream::Identities& identities,
                       ConnectionCommands& connection_commands, FollowUps& follow_ups,
                       Tracer& tracer)
    : router_(router),
      identities_(identities),
      connection_commands_(connection_commands),
      follow_ups_(follow_ups),
      tracer_(tracer),
      rights_(router, identities),
      learned_(router.forwarder().topology()),
      stages_(router.settings().rules, follow_ups,
              [this](Client& client, const Call& call) { return finish(client, call); }) {}

std::size_t Dispatcher::serve_hits(Client& client, std::size_t most) {
  const std::size_t hits = router_.reads().serve_plain_hits(
      client, std::min(most, tracer_.commands_to_skip()), stages_.of_hits());
  tracer_.skip(hits);
  return hits;
}

Step Dispatcher::run(Client& client, const resp::Request& request) {
  const Call call = classify(request);
  // The writes that such a client left behind still run. Its reads could be large, and serve
  // nobody.
  if (client.has_stopped_listening() && call.has(flag::cacheable) && !call.has(flag::hands_off) &&
      client.session().transaction() == nullptr && connections_of(client).pinned() == nullptr)
    return Step::done;
  if (call.has(flag::blocks)) client.note_blocking();
  return router_.reads().recorder().record(client, call, [&] {
    if (tracer_.commands_to_skip() == 0)
      return tracer_.trace(client, call, [&] { return start(client, call); });
    tracer_.skip(1);
    return start(client, call);
  });
}

Call Dispatcher::classify(const resp::Request& request) const {
  Call call = command::classify(request.args, request.bytes);
  const AddedCommand* added = call.kind == Kind::unknown ? added_.find(request.args[0]) : nullptr;
  if (added == nullptr) return call;
  const bool is_about_redis = command::has_arity(request.args, added->spec.arity) &&
                              (added->is_local == nullptr || !added->is_local(request.args));
  if (is_about_redis) return command::classify_as(added->spec, request.args, request.bytes);
  return {&added->spec, Kind::added, 0, resp::Shape::plain, {}, request.args, request.bytes};
}

upstream::Lane* Dispatcher::first_lane(upstream::Identity& identity) const {
  const upstream::Topology& topology = router_.topology();
  return topology.is_ready()
             ? &identity.lane(topology.home(), router_.settings().upstream.url.database)
             : nullptr;
}

// False if the client must wait. If Redis has turned out to ask for a password, the client leaves
// the connections that were opened before that.
bool Dispatcher::settle_doubt(Client& client, const Call& call) {
  upstream::Identity& identity = *client.session().identity();
  upstream::Lane* lane = first_lane(identity);
  if (lane != nullptr && lane->recheck_access(client.connected() - trusted_for)) {
    // The answer cannot come until a stall ends. The doubt stays for the next command.
    if (call.kind == Kind::urgent || lane->connection().is_refusing()) return true;
    lane->connection().wait_for_progress(client.task());
    client.wake_at(client.now() + trusted_for);
    return false;
  }
  // The question left within moments of the client's coming.
  if (identity.replaced() < client.connected() + trusted_for / 4) client.reset_session();
  client.session().set_doubted(false);
  return true;
}

std::optional<Step> Dispatcher::check_login(Client& client, const Call& call) {
  if (client.session().is_doubted() && !settle_doubt(client, call)) return Step::wait;
  if (call.kind == Kind::http) {
    client.close("it sent an HTTP request to the Redis port");
    return Step::done;
  }
  const upstream::Identity& identity = *client.session().identity();
  if (call.kind == Kind::exec && !client.holds_state() &&
      (!client.is_admitted() || identity.is_locked_out())) {
    client.out().append(
        "-EXECABORT Transaction discarded because of: NOAUTH Authentication required.\r\n");
    return Step::done;
  }
  if (!client.is_admitted() && !needs_no_login(call.kind)) {
    client.out().append("-NOAUTH Authentication required.\r\n");
    return Step::done;
  }
  if (identity.account().is_retired() && !needs_no_login(call.kind))
    return connection_commands_.renew_login(client);
  return std::nullopt;
}

// SWAPDB empties the cache when it is sent, before Redis can refuse it.
std::optional<Step> Dispatcher::check_rights(Client& client, const Call& call) {
  if (call.kind != Kind::added) {
    const Right swap{Right::Kind::swap_databases};
    return call.has(flag::access) ? std::nullopt : rights_.check(client, call, {&swap, 1});
  }
  const AddedCommand& added = *added_.find(call.spec->name);
  if (!added.needs || !command::has_arity(call.args, added.spec.arity)) return std::nullopt;
  return rights_.check(client, call, added.needs(call.args));
}

Step Dispatcher::start(Client& client, const Call& call) {
  if (const auto step = check_login(client, call)) return *step;
  if (call.kind == Kind::unknown) {
    Call learned = call;
    return learned_.refine(client, learned) ? stages_.run(client, learned) : Step::wait;
  }
  client.session().note_command(call.spec->name);
  if (call.kind == Kind::added || call.has(flag::unannounced)) {
    if (const auto step = check_rights(client, call)) return *step;
  }
  return stages_.run(client, call);
}

Step Dispatcher::finish(Client& client, const Call& call) {
  if (call.kind == Kind::added) {
    if (command::has_arity(call.args, call.spec->arity))
      return added_.find(call.spec->name)->run(client, call);
    return router_.refuse(
        client, call,
        fmt::format("ERR wrong number of arguments for '{}' command", call.spec->name));
  }
  const upstream::Topology& topology = router_.topology();
  if (!topology.is_ready() && !needs_no_login(call.kind) && call.kind != Kind::urgent)
    return router_.forwarder().await_topology(client,
                                              call.has(flag::opens) || call.kind == Kind::select);

  if (call.kind == Kind::exec && FollowUps::has_any(client)) {
    if (!client.is_idle()) return Step::wait;
    return follow_ups_.run_exec(client, [&] { return router_.route(client, call); });
  }
  const ConnectionCommands::Function function = connection_commands_.function_for(call);
  if (function == nullptr || (topology.is_cluster() && is_taken_by_cluster_state(client, call)))
    return router_.route(client, call);

  // These run only when the client's earlier commands are answered, so they see its exact state.
  if (!client.is_idle()) return Step::wait;
  if (call.kind == Kind::select)
    FollowUps::note_select(client, static_cast<int>(parse_integer(call.args[1]).value_or(0)));
  return (connection_commands_.*function)(client, call);
}

Session Dispatcher::make_session() {
  const config::Settings& settings = router_.settings();
  Session session(identities_.initial(), settings.upstream.url.database, settings.password.empty());
  if (upstream::Lane* lane =
          session.identity()->is_anonymous() ? first_lane(*session.identity()) : nullptr)
    session.set_doubted((lane->is_quiet() || lane->is_waking()) &&
                        lane->recheck_access(read_clock() - trusted_for));
  // The pool's timer sees to later changes.
  if (session.identity()->clients() == 1 && session.identity()->was_accepted())
    router_.forwarder().pool().stock(*session.identity());
  return session;
}

std::unique_ptr<HeldConnections> Dispatcher::make_connections(Client& client) {
  return std::make_unique<DedicatedConnections>(router_.forwarder(), client);
}

std::size_t Dispatcher::prefetch(std::string_view input) {
  return prefetch_entries(router_.forwarder().coherence().store(), input);
}

void Dispatcher::on_reply(const Client& client, ReplyQueue::Ticket ticket, std::string_view reply) {
  tracer_.on_reply(client, ticket, reply);
}

void Dispatcher::recheck_login(Client& client) {
  watch_anonymous_access(client, router_.topology().home());
}

}  // namespace nearside::core
