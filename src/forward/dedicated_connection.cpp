#include "nearside/forward/dedicated_connection.hpp"

#include <fmt/format.h>

#include "dedicated_request.hpp"
#include "nearside/base/text.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Kind;
namespace flag = command::flag;

// WAIT covers what was written before its connection's previous command. From Redis 7.2 on, that
// command must itself have reached the replicas, which on a Cluster PUBLISH does not. Nor does it
// ever reach the append-only file.
std::string wait_prelude(const upstream::Topology& topology, const upstream::Node& node,
                         resp::Protocol protocol, bool for_aof) {
  // Without the number, Redis 6.0 refuses HELLO, and Dragonfly goes back to RESP2.
  if (node.version < 702 || node.settings().upstream.read_only)
    return resp::command({"HELLO", protocol == resp::Protocol::resp3 ? "3" : "2"});
  if (!topology.is_cluster() && !for_aof) return resp::command({"PUBLISH", "nearside:wait", ""});
  const std::string script = "redis.call('set',KEYS[1],'') return redis.call('del',KEYS[1])";
  for (int i = 0;; ++i) {
    const std::string key = fmt::format("nearside:wait:{}", i);
    if (!topology.is_cluster() || &topology.primary(upstream::slot_of(key)) == &node ||
        i == 1 << 20)
      return resp::command({"EVAL", script, "1", key});
  }
}

struct PoolDeadline {
  Time time = never;
};

}  // namespace

DedicatedConnection::DedicatedConnection(Forwarder& forwarder, Client& client,
                                         upstream::Pool::Loan loan)
    : forwarder_(forwarder), client_(client), loan_(std::move(loan)) {
  connection().observe(this);
  if (!connection().is_open()) dial_ = connection().node().openings().begin();
}

DedicatedConnection::~DedicatedConnection() {
  dial_.reset();
  if (awaits_rest() || (transaction_ && (transaction_->flags & flag::unvouched) != 0))
    changed_ = true;
  const bool clean = !pins() && !changed_ && !hung_up_ && !ends_quietly_;
  connection().observe(nullptr);
  if (connection().is_open()) connection().pause_reading(false);
  // Only a user who may run every command is sure to be allowed those that undo it.
  const bool can_be_undone =
      pins() && state_.can_be_undone() && !changed_ && !hung_up_ && !ends_quietly_ && is_idle();
  if (can_be_undone && client_.session().identity()->is_unrestricted()) {
    forwarder_.pool().give_back_used(std::move(loan_));
    return;
  }
  if (!clean || !is_idle()) connection().close("the client has left");
  forwarder_.pool().give_back(std::move(loan_), clean);
}

Order DedicatedConnection::order_of(const command::Call& call) const {
  // On a Cluster, where the next command goes depends on the state that this one leaves.
  const bool is_simple = call.keys.size() == 1 && !call.has(flag::opaque | flag::hands_off) &&
                         (call.has(flag::reads) || !call.has(flag::dedicated));
  if (forwarder_.topology().is_cluster() && !is_simple) return Order::bars_all;
  const bool blocks = call.has(flag::blocks) && !call.has(flag::undescribed);
  const bool begins_state =
      call.has(flag::opens) && call.kind != Kind::multi && call.kind != Kind::watch;
  // An EXEC with arguments is refused, but still ends the transaction.
  const bool ends_state = is_word(call.args[0], "exec") || call.kind == Kind::discard ||
                          call.kind == Kind::unwatch || call.spec->name.ends_with("unsubscribe");
  return blocks || begins_state || ends_state ? Order::bars_stages : Order::free;
}

void DedicatedConnection::follow_transaction(const command::Call& call,
                                             ForwardedCommand& forwarded) {
  if (!transaction_) {
    if (call.kind == Kind::multi) transaction_ = SentTransaction{};
    return;
  }
  // The commands run at EXEC, and so it is EXEC that may get a reply too many.
  constexpr command::Flags passed_to_exec = flag::unvouched | flag::lingers;
  transaction_->flags |= call.flags;
  forwarded.flags &= ~flag::unvouched;
  if (call.has(flag::unannounced)) transaction_->unannounced += call.bytes;
  if (call.kind == Kind::exec) {
    forwarded.flags |= transaction_->flags & passed_to_exec;
    forwarded.effects.add_unannounced(transaction_->unannounced);
  }
  if (call.kind == Kind::exec || call.kind == Kind::discard) transaction_.reset();
}

// It goes behind a command that the table does not vouch for. All that comes before its reply is
// that command's.
std::string DedicatedConnection::fence() {
  if (fence_mark_.empty()) fence_mark_ = unique_token();
  return resp::command({"PING", fence_mark_});
}

bool DedicatedConnection::is_fence(std::string_view frame) const {
  return frame.size() < 2 * fence_mark_.size() && frame.find(fence_mark_) != std::string_view::npos;
}

void DedicatedConnection::send(const command::Call& call, const Target& target) {
  const bool runs_now = !state_.in_transaction();
  if (call.kind == Kind::tunnel && runs_now) {
    tunnel_ = true;
    state_.make_sticky();
    connection().send_raw().append(call.bytes);
    return;
  }
  if (call.kind == Kind::monitor && state_.is_monitoring() && runs_now) {
    Reply(client_, Order::free).send("");  // Redis says nothing to a second one
    return;
  }
  ForwardedCommand forwarded(forwarder_, Reply(client_, order_of(call)), call, target);
  follow_transaction(call, forwarded);
  if (call.kind == Kind::wait && runs_now && connection().node().version != 0) {
    forwarded.add_prelude(wait_prelude(forwarder_.topology(), connection().node(),
                                       client_.session().protocol(), call.spec->name == "waitaof"));
  }
  if (call.kind == Kind::shutdown && !pins()) ends_quietly_ = true;
  const bool is_fenced = forwarded.has(flag::unvouched);
  send(std::move(forwarded));
  if (call.unfinished != nullptr) send_head(call, is_fenced ? fence() : "");
}

void DedicatedConnection::send(ForwardedCommand forwarded) {
  if (!forwarded.caching.empty())
    send_unheard(resp::command({"CLIENT", "CACHING", forwarded.caching}));
  auto command = std::make_unique<Command>(*this, std::move(forwarded));
  Command& sent = *command;
  connection().send(std::move(command));
  sent.write();
}

void DedicatedConnection::send(ControlCommand control, Reply reply) {
  const std::string request = control.request;
  connection()
      .send(std::make_unique<Control>(*this, std::move(control), std::move(reply)))
      .append(request);
}

void DedicatedConnection::send_unheard(std::string_view request, Done done) {
  connection().send(std::make_unique<Unheard>(*this, std::move(done))).append(request);
}

const DedicatedConnection::Pending* DedicatedConnection::oldest() const {
  return static_cast<const Pending*>(connection().oldest_request());
}

bool DedicatedConnection::is_blocked() const {
  return !is_idle() && oldest()->blocks && !state_.in_transaction();
}

// While its client does not read, neither does this connection. Redis's own output limit then
// applies.
void DedicatedConnection::pace() {
  if (!connection().is_open()) return;
  // Work may be waiting for this very reply, before it can send an earlier one again.
  const bool is_out_of_turn =
      !is_idle() && oldest()->is_streaming_out_of_turn() && client_.work().empty();
  const bool is_full =
      client_.replies().bytes() > client_.window() && (client_.has_output() || is_out_of_turn);
  const bool is_clogged = forwarder_.budget().is_tight() && client_.is_clogged();
  connection().pause_reading(is_full || is_clogged || (tunnel_ && client_.is_backed_up()));
}

void DedicatedConnection::renew_login() {
  const bool is_restricted =
      state_.is_subscribed() && client_.session().protocol() == resp::Protocol::resp2;
  if (connection().has_old_login() && is_idle() && !changed_ && !tunnel_ && !is_restricted &&
      !state_.in_transaction())
    connection().renew_login(std::make_unique<Unheard>(*this, Done()));  // lanes log a refusal
}

// Told of a half-close, Redis answers what it can and drops the rest.
void DedicatedConnection::tend() {
  renew_login();
  pace();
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

bool DedicatedConnection::pass(std::string_view bytes) {
  if (connection().is_congested()) {
    connection().wait_for_progress(client_.task());
    return false;
  }
  connection().send_raw().append(bytes);
  return true;
}

void DedicatedConnection::on_open() {
  dial_.reset();
  if (is_blocked() && oldest()->is_known() && read_clock() >= client_.gone_at())
    client_.close("it left before its blocking command was sent");
}

void DedicatedConnection::on_close(const upstream::Failure& failure, const std::string& /*cause*/) {
  const bool needs_login = failure.reply.starts_with("-NOAUTH");
  trailer_.reset();
  dial_.reset();
  if (tunnel_ && failure.kind == upstream::Failure::Kind::refused) client_.push(failure.reply);
  // On a Cluster, tracking is set up again, and the client is told to forget all.
  if (forwarder_.topology().is_cluster()) state_.set_tracking(false);
  // No error can tell a client that its subscriptions or its transaction are gone. A close does.
  const bool lost_state = state_.holds_anything() || (opening_ > 0 && !needs_login);
  if (lost_state || (ends_quietly_ && !client_.is_idle())) client_.close_after_replies();
  client_.wake();
}

void DedicatedConnection::write_results(std::string_view frame, Buffer& out) {
  const bool subscribed = (queued_flags_ & flag::subscribes) != 0;
  if (subscribed) changed_ = true;
  resp::Reader reader(frame);
  out.append(reader.next().bytes);
  for (std::size_t place = 0; !reader.done(); ++place) {
    const std::string_view result = reader.next_value();
    if (const auto control = queued_controls_.find(place); control != queued_controls_.end()) {
      finish_control(control->second, result, out);
      continue;
    }
    if (subscribed && state_.classify(result, client_.session().protocol(), true) ==
                          ConnectionState::Frame::confirmation) {
      state_.on_confirmation(result);
    }
    out.append(result);
  }
}

Step Forwarder::send_dedicated(Client& client, const command::Call& call, const Target& target) {
  DedicatedConnection* dedicated = nullptr;
  if (const auto step = take_dedicated(client, call, target, dedicated)) return *step;
  const bool is_about_data = !call.has(flag::dedicated);
  connections_of(client).note_sent(is_about_data && !fits_lane(call, client.session().protocol()));
  dedicated->send(call, target);
  return Step::done;
}

std::optional<Step> Forwarder::take_dedicated(Client& client, const command::Call& call,
                                              const Target& target,
                                              DedicatedConnection*& dedicated) {
  upstream::Node& node = node_for(target);
  dedicated = connections_of(client).find_if(
      [&](const DedicatedConnection& held) { return &held.connection().node() == &node; });
  const void* route = target.is_fan_out ? static_cast<const void*>(&client) : dedicated;
  if (!client.sequence().take_route(Sequence::route_of(route)) ||
      (route == nullptr && !client.is_idle()))
    return Step::wait;

  const bool pops = call.has(flag::blocks) && call.has(flag::writes) &&
                    (dedicated == nullptr || !dedicated->pins());
  const bool gave_up = client.left() != never && client.last_step() == Step::wait_for_pool;
  if (pops && client.left() != never && client.has_output()) {
    // Writing the output shows whether anyone still listens.
    client.wake_at(client.now() + std::chrono::milliseconds(1));
    return Step::wait;
  }
  if (pops && (gave_up || client.now() >= client.gone_at())) {
    client.close_after_replies();
    return Step::done;
  }
  if (dedicated == nullptr) {
    if (!node.is_available()) return fail_now(client, node.refusal(), call.has(flag::opens));
    if (node.openings().must_wait(client.task())) return Step::wait;
    dedicated = connections_of(client).borrow(node, term_of(call.flags, call.kind));
    if (dedicated == nullptr) return wait_for_pool(client, node, call.has(flag::opens));
    if (!target.is_fan_out) client.sequence().take_route(Sequence::route_of(dedicated));
  }
  return dedicated->has_hung_up() ? Step::wait
                                  : check_before_sending(client, dedicated->connection(), call);
}

Step Forwarder::wait_for_pool(Client& client, const upstream::Node& node, bool close_on_failure) {
  Time& deadline = client.attempt().get<PoolDeadline>().time;
  deadline = std::min(deadline, client.now() + node.settings().upstream.pool.acquire_timeout);
  if (client.now() >= deadline) return fail_now(client, pool_exhausted(node), close_on_failure);
  client.wake_at(deadline);
  pool_.wait(client.task());
  return Step::wait_for_pool;
}

upstream::Failure pool_exhausted(const upstream::Node& node) {
  return node.describe(upstream::Failure::Kind::not_sent,
                       fmt::format("all {} dedicated connections are in use (upstream.pool.max)",
                                   node.settings().upstream.pool.max));
}

}  // namespace nearside::core
