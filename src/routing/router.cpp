#include "nearside/routing/router.hpp"

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using command::Call;
namespace flag = command::flag;

Router::Router(Reads& reads, Route on_cluster, NeedsStages needs_stages)
    : reads_(reads),
      forwarder_(reads.forwarder()),
      settings_(forwarder_.settings()),
      topology_(forwarder_.topology()),
      on_cluster_(on_cluster),
      needs_stages_(std::move(needs_stages)) {}

Step Router::route(Client& client, const Call& call) {
  const Step step = choose_way(client, call);
  forwarder_.end_no_touch();
  return step;
}

// For connection pools, which check each connection before they use it.
bool Router::answer_ping(Client& client, const Call& call) {
  const Session& session = client.session();
  if (!client.is_idle() || client.holds_state() || call.args.size() > 2 ||
      settings_.rules.boldest_mode() != config::Mode::serve || !topology_.home().is_available())
    return false;
  const upstream::Lane& lane = session.identity()->lane(topology_.home(), session.database());
  if (!session.identity()->is_allowed(std::string(call.spec->name), lane, client.now()))
    return false;
  call.args.size() == 1 ? client.out().append("+PONG\r\n")
                        : resp::write_bulk(client.out(), call.args[1]);
  return true;
}

Step Router::choose_way(Client& client, const Call& call) {
  if (const auto step = await_redis(client)) return *step;
  if (client.sequence().has(Order::bars_writes) && !call.has(flag::reads)) return Step::wait;
  if (call.kind == command::Kind::ping && answer_ping(client, call)) return Step::done;
  if (forwarder_.subscribing().holds_back(client, call)) return Step::wait;
  if (topology_.is_cluster()) return on_cluster_(*this, client, call);
  if (DedicatedConnection* pinned = connections_of(client).pinned()) {
    const Target target{0, pinned->connection().node().shared_from_this()};
    return call.has(flag::cacheable) ? reads_.send_alone(client, target, call)
                                     : forwarder_.send_dedicated(client, call, target);
  }
  if (forwarder_.is_redirected(client)) return forwarder_.send_dedicated(client, call, {0});
  if (call.kind == command::Kind::multi) return begin_transaction(client, call);
  return send_to(client, call, {0});
}

Step Router::send_to(Client& client, const Call& call, const Target& target) {
  if (!fits_lane(call, client.session().protocol()) || client.session().is_tracking())
    return call.has(flag::cacheable) ? reads_.send_alone(client, target, call)
                                     : forwarder_.send_dedicated(client, call, target);
  const bool reads = call.has(flag::reads);
  const bool goes_alone = !target.is_fan_out && forwarder_.goes_alone(client, call, target);
  if (goes_alone && !call.has(flag::cacheable))
    return forwarder_.send_dedicated(client, call, target);
  if (goes_alone && !client.connections().empty()) return reads_.send_alone(client, target, call);

  if (target.slot == upstream::no_slot) {
    const ChosenLane chosen = forwarder_.primary_lane(client, target, reads);
    const void* route = target.is_fan_out ? static_cast<const void*>(&client) : &chosen.lane;
    return client.sequence().take_route(Sequence::route_of(route)) ? send_down(client, call, chosen)
                                                                   : Step::wait;
  }

  if (!forwarder_.may_take_lane(client, target.slot, reads)) return Step::wait;
  const bool may_use_replica =
      reads && !call.has(flag::hands_off) && !call.keys.empty() && !call.options.fresh;
  const std::size_t unanswered = client.sequence().unanswered();
  ChosenLane chosen = may_use_replica ? forwarder_.lane_for_read(client, call.keys, target)
                                      : forwarder_.primary_lane(client, target, reads);
  chosen.is_for_hits_only = goes_alone;
  const Step step = send_down(client, call, chosen);
  if ((call.keys.size() > 1 || call.has(flag::opaque)) &&
      client.sequence().unanswered() > unanswered && topology_.is_cluster()) {
    client.sequence().guard(target.slot, !reads);
  }
  return step;
}

Step Router::send_down(Client& client, const Call& call, const ChosenLane& chosen) {
  // A pool's health checks alone do not keep a lane busy.
  if (call.kind != command::Kind::ping) chosen.lane.note_use();
  if (settings_.rules.most_cautious_mode() == config::Mode::off && !call.has(flag::writes) &&
      !call.keys.empty() && settings_.rules.match(call.keys[0]).is_off())
    chosen.lane.spare_now();
  if (call.has(flag::cacheable)) return reads_.serve(client, chosen, call);
  if (const auto step = forwarder_.check_before_sending(client, chosen.lane.connection(), call))
    return *step;
  if (call.has(flag::reads) && !call.keys.empty()) reads_.count_uncached(client, call.keys[0]);
  if (!call.has(flag::writes) || !reads_.send_and_keep(client, chosen, call))
    forwarder_.forward(client, chosen, call);
  return Step::done;
}

std::optional<Step> Router::await_redis(Client& client) {
  if (topology_.is_ready()) return std::nullopt;
  return forwarder_.await_topology(client, false);
}

std::optional<Step> Router::await_own_turn(Client& client, const Call& call) {
  if (!client.is_idle()) return Step::wait;
  if (const auto step = await_redis(client)) return step;
  if (is_resp2_subscriber(client)) return route(client, call);  // Redis words the refusal
  if (queued_commands(client))
    return refuse(client, call, "ERR nearside: this command cannot be part of a transaction");
  return std::nullopt;
}

std::optional<std::size_t> queued_commands(const Client& client) {
  if (const HeldTransaction* held = client.session().transaction()) return held->shapes.size();
  DedicatedConnection* pinned = connections_of(client).pinned();
  if (pinned == nullptr || !pinned->state().in_transaction()) return std::nullopt;
  return static_cast<std::size_t>(pinned->state().queued());
}

}  // namespace nearside::core
