#include "routing.hpp"

#include "nearside/proxy/link.hpp"
#include "read_path.hpp"
#include "stale.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using command::Call;
using upstream::Failure;
namespace flag = command::flag;

Way primary_way(Client& client, const Target& target) {
  const Session& session = client.session();
  return {session.identity->lane(node_for(client, target), session.database), target, false};
}

Step send_down(Client& client, const Call& call, const Way& way, const ReadOptions& options) {
  if (call.has(flag::cacheable)) {
    const std::size_t unanswered = client.sequence().unanswered();
    const Step step = serve_read(client, way, call, options);
    if (client.sequence().unanswered() > unanswered)
      forget_stale_copies(client, way.lane, call.keys);
    for (std::size_t i = 0; step == Step::done && i < call.keys.size(); ++i) {
      client.proxy().hot_keys.record(way.lane.scope(), call.keys[i], client.now());
    }
    return step;
  }
  if (const auto step = admit(client, way.lane.connection(), call)) return *step;
  if (call.has(flag::reads) && !call.keys.empty()) {
    client.proxy().stats.count_miss(client.proxy().settings.rules.index_for(call.keys[0]),
                                    cache::Absence::not_cacheable);
  }
  forward(client, way, call);
  return Step::done;
}

}  // namespace

bool fits_lane(const Call& call, resp::Protocol protocol) {
  return !call.has(flag::dedicated) && call.bytes.size() <= largest_on_lane &&
         (protocol == resp::Protocol::resp3 || call.shape != resp::Shape::unknown);
}

Step send_to(Client& client, const Call& call, const Target& target, const ReadOptions& options) {
  if (!fits_lane(call, client.session().protocol)) return send_on_link(client, call, target);
  const bool reads = call.has(flag::reads);
  if (target.slot == upstream::no_slot) {
    const Way way = primary_way(client, target);
    const void* route = target.is_fan_out ? static_cast<const void*>(&client) : &way.lane;
    return client.sequence().take_route(Sequence::route_of(route))
               ? send_down(client, call, way, options)
               : Step::wait;
  }
  if (!may_take_lane(client, target.slot, reads)) return Step::wait;
  const bool may_use_replica =
      reads && !call.has(flag::hands_off) && !call.keys.empty() && !options.fresh;
  const std::size_t unanswered = client.sequence().unanswered();
  const Step step = send_down(
      client, call,
      may_use_replica ? way_for_read(client, call.keys, target) : primary_way(client, target),
      options);
  if ((call.keys.size() > 1 || call.has(flag::opaque)) &&
      client.sequence().unanswered() > unanswered && client.proxy().topology.is_cluster()) {
    client.sequence().guard(target.slot, !reads);
  }
  return step;
}

upstream::Node& node_for(const Client& client, const Target& target) {
  return target.node ? *target.node : client.proxy().topology.primary(target.slot);
}

Way way_for_read(Client& client, const command::Keys& keys, const Target& target) {
  Proxy& proxy = client.proxy();
  if (!proxy.reads_replicas || client.sequence().has(Order::bars_hits))
    return primary_way(client, target);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (proxy.settings.rules.match(keys[i]).read_from != config::ReadFrom::replica ||
        proxy.coherence.is_being_written(hash_bytes(keys[i]))) {
      return primary_way(client, target);
    }
  }
  upstream::Node* replica = proxy.topology.replica(target.slot, hash_bytes(keys[0]));
  if (replica == nullptr) return primary_way(client, target);
  // A replica has ACLs of its own.
  upstream::Lane& lane = client.session().identity->lane(*replica, client.session().database, true);
  return lane.was_refused() ? primary_way(client, target) : Way{lane, target, true};
}

bool may_take_lane(Client& client, upstream::Slot slot, bool reads) {
  const upstream::Topology& topology = client.proxy().topology;
  Sequence& sequence = client.sequence();
  if (!sequence.take_route(Sequence::route_of_keys(topology.epoch()))) return false;
  if (!topology.is_cluster() || sequence.is_idle()) return true;
  // Another shard could answer a read before the hand-off ahead of it has happened.
  return !(reads && sequence.has(Order::bars_hits)) && !sequence.is_guarded(slot, !reads);
}

std::optional<Step> admit(Client& client, upstream::Connection& connection, const Call& call,
                          const ReadOptions& options) {
  Proxy& proxy = client.proxy();
  const upstream::Node& node = connection.node();
  const bool vital = call.has(flag::opens);
  // A command that has already waited out one timeout does not start another.
  const bool is_down = !node.is_available() || node.timed_out_since(client.arrival());
  if (is_down || node.timed_out_since(long_ago)) {
    if (call.has(flag::cacheable) && write_stale(client, call, options.stale)) return Step::done;
    if (node.timed_out_since(client.arrival()) && client.now() < node.second_chance()) {
      client.wake_at(node.second_chance());
      return Step::wait;
    }
    // A link that holds state is past the breaker: its commands must not be left out one by one.
    if (is_down && client.links().pinned() == nullptr)
      return fail_now(client, node.refusal(), vital);
  }
  if (connection.is_congested()) {
    connection.wait_for_progress(client.task());
    return Step::wait;
  }
  if (!proxy.rate_limit.is_on()) return std::nullopt;
  Time& turn = client.attempt().turn;
  if (turn == long_ago) {
    const auto given = proxy.rate_limit.take_turn(client.now(), proxy.settings.upstream.timeout);
    if (!given) {
      return fail_now(client,
                      node.describe(Failure::Kind::not_sent, "limits.upstream_rate is exceeded"),
                      vital || client.links().pinned() != nullptr);
    }
    turn = *given;
    if (turn > client.now()) ++proxy.stats.rate_limited;
  }
  if (turn <= client.now()) return std::nullopt;
  client.wake_at(turn);
  return Step::wait;
}

Step await_topology(Client& client, bool vital) {
  upstream::Topology& topology = client.proxy().topology;
  const Session& session = client.session();
  std::optional<Failure> failure;
  if (topology.mode() == upstream::Topology::Mode::unknown) {
    // Redis may admit only the client's own login, so its lanes are what finds out.
    bool all_failed = true;
    for (upstream::Node* seed : topology.seeds()) {
      upstream::Connection& connection =
          session.identity->lane(*seed, session.database).connection();
      if (connection.is_open()) {
        failure =
            seed->describe(Failure::Kind::not_sent,
                           "upstream.url lists several hosts, but this one is no Cluster node");
      } else if (connection.failed() <= client.arrival()) {
        all_failed = false;
        connection.connect();
      } else if (!failure || connection.last_failure().kind == Failure::Kind::refused) {
        failure = connection.last_failure();
      }
    }
    if (!all_failed && (!failure || failure->kind != Failure::Kind::refused)) failure.reset();
  } else {
    failure = topology.failure_since(client.arrival());
    if (!failure) topology.refresh();
  }
  if (failure) return fail_now(client, *failure, vital);
  topology.wait(client.task());
  return Step::wait;
}

Step fail_now(Client& client, const Failure& failure, bool vital) {
  if (vital && !failure.reply.starts_with("-NOAUTH")) client.close_after_replies();
  Reply(client, Order::free).fail(failure);
  return Step::done;
}

}  // namespace nearside::proxy
