#include "nearside/proxy/link.hpp"

#include <fmt/format.h>

#include "link_command.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "routing.hpp"

namespace nearside::proxy {
namespace {

using command::Kind;
namespace flag = command::flag;

// WAIT covers what was written before its connection's previous command. From Redis 7.2 on, that
// command must itself have reached the replicas, which on a Cluster PUBLISH does not. Nor does it
// ever reach the append-only file.
std::string wait_prelude(const upstream::Topology& topology, const upstream::Node& node,
                         bool for_aof) {
  if (node.version < 702 || node.settings().upstream.read_only) return resp::command({"HELLO"});
  if (!topology.is_cluster() && !for_aof) return resp::command({"PUBLISH", "nearside:wait", ""});
  const std::string script = "redis.call('set',KEYS[1],'') return redis.call('del',KEYS[1])";
  for (int i = 0;; ++i) {
    const std::string key = fmt::format("nearside:wait:{}", i);
    if (!topology.is_cluster() || &topology.primary(upstream::slot_of(key)) == &node ||
        i == 1 << 20)
      return resp::command({"EVAL", script, "1", key});
  }
}

}  // namespace

Link::Link(Client& client, upstream::Pool::Loan loan) : client_(client), loan_(std::move(loan)) {
  connection().observe(this);
}

Link::~Link() {
  const bool clean = !pins() && !changed_ && !hung_up_ && !ends_quietly_;
  connection().observe(nullptr);
  if (!clean || !is_idle()) connection().close("the client has left");
  client_.proxy().pool.give_back(std::move(loan_), clean);
}

void Link::send(const command::Call& call, const Target& target) {
  const upstream::Topology& topology = client_.proxy().topology;
  const bool runs_now = !state_.in_transaction();
  if (call.kind == Kind::tunnel && runs_now) {
    tunnel_ = state_.sticky = true;
    connection().send_raw().append(call.bytes);
    return;
  }
  if (call.kind == Kind::monitor && state_.is_monitoring() && runs_now) {
    Reply(client_, Order::free).send("");  // Redis says nothing to a second one
    return;
  }
  // On a Cluster the next command's way depends on the state that this one leaves.
  Errand errand(Reply(client_, topology.is_cluster() ? Order::bars_all : Order::free), call,
                target);
  if (call.kind == Kind::wait && runs_now && connection().node().version != 0) {
    errand.request.insert(
        0, wait_prelude(topology, connection().node(), call.spec->name == "waitaof"));
    errand.preludes = 1;
  }
  if (call.kind == Kind::shutdown && !pins()) ends_quietly_ = true;
  send(std::move(errand));
}

void Link::send(Errand errand) {
  auto command = std::make_unique<Command>(*this, std::move(errand));
  Command& sent = *command;
  sent.write_to(connection().send(std::move(command)));
}

void Link::send(Probe probe) {
  const std::string request = probe.request;
  connection().send(std::make_unique<Question>(*this, std::move(probe))).append(request);
}

const Link::Pending* Link::oldest() const {
  return static_cast<const Pending*>(connection().oldest_request());
}

bool Link::is_blocked() const {
  return !is_idle() && oldest()->blocks && !state_.in_transaction();
}

// Told of a half-close, Redis answers what it can and drops the rest.
void Link::tend() {
  if (tunnel_ && connection().is_open()) connection().pause_reading(client_.is_backed_up());
  if (client_.left() == never || (tunnel_ ? client_.has_more_commands() : !is_blocked())) return;
  // A command that may not be blocking at all gets time to answer, so that those behind it can run.
  const bool has_more_for_it = pins() && client_.has_more_commands();
  if (!tunnel_ && (has_more_for_it || !oldest()->is_known()) && client_.now() < client_.gone_at()) {
    client_.wake_at(client_.gone_at());
    return;
  }
  hung_up_ = ends_quietly_ = true;
  connection().hang_up();
}

bool Link::pass(std::string_view bytes) {
  if (connection().is_congested()) {
    connection().wait_for_progress(client_.task());
    return false;
  }
  connection().send_raw().append(bytes);
  return true;
}

void Link::on_open() {
  if (is_blocked() && oldest()->is_known() && read_clock() >= client_.gone_at())
    client_.close("it left before its blocking command was sent");
}

void Link::on_close(const upstream::Failure& failure, const std::string& /*cause*/) {
  const bool needs_login = failure.reply.starts_with("-NOAUTH");
  if (tunnel_ && failure.kind == upstream::Failure::Kind::refused) client_.push(failure.reply);
  // No error can tell a client that its subscriptions or its transaction are gone. A close does.
  const bool lost_state = state_.holds_anything() || (opening_ > 0 && !needs_login);
  if (lost_state || (ends_quietly_ && !client_.is_idle())) client_.close_after_replies();
  client_.wake();
}

bool Link::on_push(std::string_view frame) {
  if (tunnel_) {
    connection().node().opaque_writes.raise(read_clock(), cache::no_lane);
    client_.push(frame);
    return true;
  }
  switch (state_.classify(frame, client_.session().protocol,
                          !is_idle() && oldest()->is_subscription())) {
    case LinkState::Frame::confirmation: return on_confirmation(frame);
    case LinkState::Frame::message: pass_message(frame); return true;
    case LinkState::Frame::monitor_line: break;
    case LinkState::Frame::reply:
      if (!is_idle()) return false;
      // EXEC overruns its own array if it holds a SUBSCRIBE. A redirect answers a SUNSUBSCRIBE that
      // the node had confirmed unasked.
      changed_ = true;
      if (upstream::parse_redirect(frame)) return true;
  }
  client_.push(frame);
  return true;
}

// Redis sends these as pushes, so even CLIENT REPLY OFF lets them through.
bool Link::on_confirmation(std::string_view frame) {
  state_.on_confirmation(frame);
  const bool awaited = !is_idle() && oldest()->awaits(frame);
  const auto parts = resp::elements_of(frame);
  if (!client_.proxy().topology.is_cluster() || parts.size() != 3 ||
      channel_kind(resp::text_of(parts[0])) != Channel::shard) {
    client_.push(frame);
    return !awaited;
  }
  Links& links = client_.links();
  const std::string channel(resp::text_of(parts[1]));
  const bool was_lost = links.lost_channels.erase(channel) > 0;
  if (resp::text_of(parts[0]) == "ssubscribe") {
    shard_channels_.insert(channel);
    if (was_lost) return !awaited;
  } else if (shard_channels_.erase(channel) > 0 && !awaited) {
    links.lost_channels.insert(channel);
    client_.wake();
    return true;
  }
  // The client counts its channels on all nodes together.
  client_.push(fmt::format("{}:{}\r\n", frame.substr(0, frame.size() - parts[2].size()),
                           links.count_shard_channels()));
  return !awaited;
}

void Link::pass_message(std::string_view frame) {
  client_.proxy().coherence.hand_offs.raise(read_clock(), cache::no_lane);
  constexpr std::string_view broken = ">2\r\n$21\r\ntracking-redir-broken\r\n";
  if (frame.starts_with(broken) && client_.session().redirect != 0) {
    client_.push(fmt::format("{}:{}\r\n", broken, client_.session().redirect));
  } else {
    client_.push(frame);
  }
}

void Link::write_results(std::string_view frame, Buffer& out) {
  const bool subscribed = (queued_flags_ & flag::subscribes) != 0;
  if (subscribed) changed_ = true;
  resp::Reader reader(frame);
  out.append(reader.next().bytes);
  for (std::size_t place = 0; !reader.done(); ++place) {
    const std::string_view result = reader.next_value();
    if (const auto probe = queued_probes_.find(place); probe != queued_probes_.end()) {
      finish_probe(probe->second, result, out);
      continue;
    }
    if (subscribed && state_.classify(result, client_.session().protocol, true) ==
                          LinkState::Frame::confirmation) {
      state_.on_confirmation(result);
    }
    out.append(result);
  }
}

Step send_on_link(Client& client, const command::Call& call, const Target& target) {
  Link* link = nullptr;
  if (const auto step = take_link(client, call, target, link)) return *step;
  link->send(call, target);
  return Step::done;
}

std::optional<Step> take_link(Client& client, const command::Call& call, const Target& target,
                              Link*& link) {
  upstream::Node& node = node_for(client, target);
  link =
      client.links().find_if([&](const Link& held) { return &held.connection().node() == &node; });
  const void* route = target.is_fan_out ? static_cast<const void*>(&client) : link;
  if (!client.sequence().take_route(Sequence::route_of(route)) ||
      (route == nullptr && !client.is_idle()))
    return Step::wait;

  const bool pops =
      call.has(flag::blocks) && call.has(flag::writes) && (link == nullptr || !link->pins());
  const bool gave_up = client.left() != never && client.attempt().last == Step::wait_for_pool;
  if (pops && client.left() != never && client.has_output()) {
    // Writing the output shows whether anyone still listens.
    client.wake_at(client.now() + std::chrono::milliseconds(1));
    return Step::wait;
  }
  if (pops && (gave_up || client.now() >= client.gone_at())) {
    client.close_after_replies();
    return Step::done;
  }
  if (link == nullptr) {
    if (!node.is_available()) return fail_now(client, node.refusal(), call.has(flag::opens));
    link = client.links().borrow(node);
    if (link == nullptr) return wait_for_pool(client, node, call.has(flag::opens));
    if (!target.is_fan_out) client.sequence().take_route(Sequence::route_of(link));
  }
  return link->has_hung_up() ? Step::wait : admit(client, link->connection(), call);
}

Step wait_for_pool(Client& client, const upstream::Node& node, bool vital) {
  Time& deadline = client.attempt().pool_deadline;
  deadline = std::min(deadline, client.now() + node.settings().upstream.pool.acquire_timeout);
  if (client.now() >= deadline) return fail_now(client, pool_exhausted(node), vital);
  client.wake_at(deadline);
  client.proxy().pool.wait(client.task());
  return Step::wait_for_pool;
}

upstream::Failure pool_exhausted(const upstream::Node& node) {
  return node.describe(upstream::Failure::Kind::not_sent,
                       fmt::format("all {} dedicated connections are in use (upstream.pool.max)",
                                   node.settings().upstream.pool.max));
}

}  // namespace nearside::proxy
