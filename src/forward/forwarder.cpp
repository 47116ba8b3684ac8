#include "nearside/forward/forwarder.hpp"

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using command::Call;
using upstream::Failure;
namespace flag = command::flag;

namespace {

struct RateTurn {
  Time time = long_ago;
};

}  // namespace

Forwarder::Forwarder(upstream::Topology& topology, upstream::Identities& identities,
                     upstream::Pool& pool, upstream::Filters& filters, Changes& changes,
                     Figures& figures, OnLostChannel on_lost_channel)
    : settings_(topology.environment().settings),
      topology_(topology),
      identities_(identities),
      pool_(pool),
      filters_(filters),
      changes_(changes),
      coherence_(changes.coherence()),
      on_lost_channel_(std::move(on_lost_channel)),
      subscribing_(topology.environment().loop),
      held_replies_(topology.environment().loop, coherence_, figures),
      stale_replies_(figures, "stale_replies", "Reads answered under stale_if_error."),
      redirects_(figures, "redirects", "Commands sent again after a Cluster's redirect."),
      retries_(figures, "retries", "Commands sent again after a lost connection."),
      rate_limited_(figures, "rate_limited", "Commands delayed by limits.upstream_rate.") {
  on_new_settings();
}

void Forwarder::on_new_settings() {
  const std::vector<config::Rule>& rules = settings_.rules.all();
  rate_limit_ = upstream::RateLimit(settings_.limits.upstream_rate);
  reads_replicas_ = std::ranges::any_of(rules, &config::Rule::may_read_replica);
  serves_stale_ = std::ranges::any_of(
      rules, [](const config::Rule& rule) { return rule.stale_if_error > Duration::zero(); });
}

bool fits_lane(const Call& call, resp::Protocol protocol) {
  return !call.has(flag::dedicated | flag::unvouched) &&
         call.bytes.size() <= upstream::largest_on_lane && call.unfinished == nullptr &&
         (protocol == resp::Protocol::resp3 || call.shape != resp::Shape::unknown);
}

upstream::Node& Forwarder::node_for(const Target& target) const {
  return target.node ? *target.node : topology_.primary(target.slot);
}

ChosenLane Forwarder::primary_lane(Client& client, const Target& target, bool reads) const {
  upstream::Identity& identity = *client.session().identity();
  upstream::Node& node = node_for(target);
  const int database = client.session().database();
  return {identity.lane(node, database, identity.use_for(node, database, reads)), target, false};
}

ChosenLane Forwarder::lane_for_read(Client& client, const command::Keys& keys,
                                    const Target& target) {
  if (!reads_replicas_ || client.sequence().has(Order::bars_hits))
    return primary_lane(client, target, true);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (!settings_.rules.match(keys[i]).may_read_replica() ||
        coherence_.is_being_written(hash_bytes(keys[i]))) {
      return primary_lane(client, target, true);
    }
  }
  const config::ReadFrom read_from = settings_.rules.match(keys[0]).read_from;
  if (read_from == config::ReadFrom::nearest &&
      topology_.choose_nearest(target.slot, client.now())) {
    // A lane's heartbeats measure the round trip.
    primary_lane(client, target, true);
    for (upstream::Node* node : topology_.primary(target.slot).replicas)
      client.session().identity()->lane(*node, client.session().database(),
                                        upstream::LaneUse::replica);
  }
  upstream::Node* replica = topology_.replica(read_from, target.slot, hash_bytes(keys[0]));
  if (replica == nullptr) return primary_lane(client, target, true);
  // A replica has ACLs of its own.
  upstream::Lane& lane = client.session().identity()->lane(*replica, client.session().database(),
                                                           upstream::LaneUse::replica);
  return lane.was_refused() ? primary_lane(client, target, true) : ChosenLane{lane, target, true};
}

bool Forwarder::may_take_lane(Client& client, upstream::Slot slot, bool reads) const {
  Sequence& sequence = client.sequence();
  const upstream::LaneUse use = client.session().identity()->use_for(
      topology_.primary(slot), client.session().database(), reads);
  if (!sequence.take_route(Sequence::route_of_keys(topology_.epoch(), use))) return false;
  if (!topology_.is_cluster() || sequence.is_idle()) return true;
  // Another shard could answer a read before the hand-off ahead of it has happened.
  return !(reads && sequence.has(Order::bars_hits)) && !sequence.is_guarded(slot, !reads);
}

std::optional<Step> Forwarder::check_before_sending(Client& client,
                                                    upstream::Connection& connection,
                                                    const Call& call) {
  const upstream::Node& node = connection.node();
  sizes_.note_write(call);
  const bool close_on_failure = call.has(flag::opens);
  // A command that has already waited out one timeout does not start another.
  const bool is_down = !node.is_available() || node.timed_out_since(client.arrival());
  if (is_down || node.timed_out_since(long_ago) || node.is_overdue()) {
    if (call.has(flag::cacheable) && write_stale(client, call)) return Step::done;
    if (node.timed_out_since(client.arrival()) && client.now() < node.second_chance()) {
      client.wake_at(node.second_chance());
      return Step::wait;
    }
    // A dedicated connection that holds state is past the breaker: its commands must not be left
    // out one by one.
    if (is_down && connections_of(client).pinned() == nullptr)
      return fail_now(client, node.refusal(), close_on_failure);
  }
  // A write that is lost with a forgotten lane could not be sent again.
  const bool awaits_proof = connection.has_been_silent(client.now()) && !call.has(flag::reads) &&
                            !connection.is_lent() && connection.prove();
  if (awaits_proof) {
    connection.wait_for_progress(client.task());
    return Step::wait;
  }
  const auto has_room = [this, &connection] {
    return !connection.is_congested() && !is_full(connection);
  };
  if (!has_room()) {
    connection.wait_for_room(client.task(), has_room);
    return Step::wait;
  }
  if (const auto step = await_rate(client, node, close_on_failure)) return step;
  // A shared connection takes the client's CLIENT NO-TOUCH on for just this command.
  if (!client.session().touches() && !connection.is_lent() && untouching_ == nullptr) {
    untouching_ = &connection;
    connection.send(std::make_unique<upstream::Unheeded>(resp::type::status))
        .append(resp::command({"CLIENT", "NO-TOUCH", "on"}));
  }
  return std::nullopt;
}

void Forwarder::end_no_touch() {
  if (upstream::Connection* connection = std::exchange(untouching_, nullptr))
    connection->send(std::make_unique<upstream::Unheeded>(resp::type::status))
        .append(resp::command({"CLIENT", "NO-TOUCH", "off"}));
}

std::optional<Step> Forwarder::await_rate(Client& client, const upstream::Node& node,
                                          bool close_on_failure) {
  if (!rate_limit_.is_on()) return std::nullopt;
  Time& turn = client.attempt().get<RateTurn>().time;
  if (turn == long_ago) {
    const auto given = rate_limit_.take_turn(client.now(), settings_.upstream.timeout);
    if (!given) {
      return fail_now(client,
                      node.describe(Failure::Kind::not_sent, "limits.upstream_rate is exceeded"),
                      close_on_failure || connections_of(client).pinned() != nullptr);
    }
    turn = *given;
    if (turn > client.now()) ++rate_limited_;
  }
  if (turn <= client.now()) return std::nullopt;
  client.wake_at(turn);
  return Step::wait;
}

Step Forwarder::await_topology(Client& client, bool close_on_failure) {
  upstream::Topology& topology = topology_;
  const Session& session = client.session();
  std::optional<Failure> failure;
  if (topology.mode() == upstream::Topology::Mode::unknown) {
    // Redis may admit only the client's own login, so its lanes are what finds out.
    bool all_failed = true;
    for (upstream::Node* seed : topology.seeds()) {
      upstream::Connection& connection =
          session.identity()->lane(*seed, session.database()).connection();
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
  if (failure) return fail_now(client, *failure, close_on_failure);
  topology.wait(client.task());
  return Step::wait;
}

Step fail_now(Client& client, const Failure& failure, bool close_on_failure) {
  if (close_on_failure && !failure.reply.starts_with("-NOAUTH")) client.close_after_replies();
  Reply(client, Order::free).fail(failure);
  return Step::done;
}

}  // namespace nearside::core
