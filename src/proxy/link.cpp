#include "nearside/proxy/link.hpp"

#include <fmt/format.h>

#include "link_command.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using command::Kind;
namespace flag = command::flag;

// WAIT covers what was written before its connection's previous command. From Redis 7.2 on, that
// command must itself have reached the replicas.
std::string wait_prelude(const upstream::Node& node) {
  return node.version >= 702 ? resp::command({"PUBLISH", "nearside:wait", ""})
                             : resp::command({"HELLO"});
}

}  // namespace

Link::Link(Client& client, upstream::Pool::Loan loan) : client_(client), loan_(std::move(loan)) {
  connection().observe(this);
}

Link::~Link() {
  const bool clean = !pins() && !changed_ && !hung_up_ && !ends_quietly_;
  client_.proxy().pool.give_back(std::move(loan_), clean);
}

void Link::send(const command::Call& call) {
  const bool runs_now = !state_.in_transaction();
  if (call.kind == Kind::tunnel && runs_now) {
    tunnel_ = state_.sticky = true;
    connection().send_raw().append(call.bytes);
    return;
  }
  auto command = std::make_unique<Command>(*this, call);
  const bool has_prelude = call.kind == Kind::wait && runs_now && connection().node().version != 0;
  if (has_prelude) command->expect_prelude();
  if (call.kind == Kind::shutdown && !pins()) ends_quietly_ = true;
  Buffer& out = connection().send(std::move(command));
  if (has_prelude) out.append(wait_prelude(connection().node()));
  out.append(call.bytes);
}

void Link::send(Probe probe) {
  const std::string request = std::move(probe.request);
  connection().send(std::make_unique<Command>(*this, std::move(probe))).append(request);
}

bool Link::is_blocked() const {
  return !is_idle() && connection().oldest_request()->blocks && !state_.in_transaction();
}

// To Redis a half-close looks the same as to us. It answers what it can, and drops the rest.
void Link::on_client_left() {
  if (!is_blocked()) return;
  hung_up_ = ends_quietly_ = true;
  connection().hang_up();
}

bool Link::pass(std::string_view bytes) {
  if (wait_if_congested(client_, connection())) return false;
  connection().send_raw().append(bytes);
  return true;
}

void Link::pause_tunnel(bool paused) {
  if (tunnel_ && connection().is_open()) connection().pause_reading(paused);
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
    client_.proxy().coherence.opaque_writes.raise(read_clock(), no_lane);
    client_.push(frame);
    return true;
  }
  const auto* oldest = static_cast<const Command*>(connection().oldest_request());
  const bool subscribing = oldest != nullptr && oldest->is_subscription();
  switch (state_.classify(frame, client_.session().protocol, subscribing)) {
    case LinkState::Frame::reply:
      if (oldest != nullptr) return false;
      changed_ = true;  // EXEC overruns its own array if it holds a SUBSCRIBE
      break;
    case LinkState::Frame::confirmation:
      state_.on_confirmation(frame);
      if (subscribing) return false;
      break;
    case LinkState::Frame::message: pass_message(frame); return true;
    case LinkState::Frame::monitor_line: break;
  }
  client_.push(frame);
  return true;
}

void Link::pass_message(std::string_view frame) {
  client_.proxy().coherence.hand_offs.raise(read_clock(), no_lane);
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

Step send_on_link(Client& client, const command::Call& call) {
  if (client.link() == nullptr && !client.is_idle()) return Step::wait;
  // The client gave up while it was waiting for the pool. To pop for it now would lose the item.
  if (client.has_left() && call.has(flag::blocks) && client.was_waiting_for(Step::wait_for_pool)) {
    client.close_after_replies();
    return Step::done;
  }
  Link* link = client.borrow_link();
  if (link == nullptr) return wait_for_pool(client, call.has(flag::opens));
  if (!client.take_route(link) || link->has_hung_up() ||
      wait_if_congested(client, link->connection())) {
    return Step::wait;
  }
  link->send(call);
  return Step::done;
}

Step wait_for_pool(Client& client, bool vital) {
  if (!client.pool_wait_is_over()) return Step::wait_for_pool;
  ++client.proxy().stats.upstream_errors;
  client.out().append(resp::error(fmt::format(
      "ERR nearside: upstream {}: all {} dedicated connections are in use (upstream.pool.max); the "
      "command was not sent",
      client.proxy().node.name(), client.proxy().settings.upstream.pool.max)));
  if (vital) client.close_after_replies();
  return Step::done;
}

}  // namespace nearside::proxy
