#include "dedicated_request.hpp"

#include "nearside/base/text.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/forward/large_replies.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Kind;
namespace flag = command::flag;

constexpr std::size_t most_queued_controls = 4096;

// What Redis may say to a PING in place of running it.
bool refuses_ping(std::string_view frame) {
  const bool names_ping =
      frame.starts_with('-') && to_lower(frame.substr(0, 512)).find("'ping'") != std::string::npos;
  return names_ping || is_unavailable(frame) || frame == resp::queued ||
         frame.starts_with("-NOAUTH") || frame.starts_with("-MISCONF");
}

}  // namespace

DedicatedConnection::Pending::Pending(DedicatedConnection& dedicated, bool opens)
    : owner_(dedicated), opens_(opens) {
  if (opens_) ++owner_.opening_;
}

DedicatedConnection::Pending::~Pending() {
  if (opens_) --owner_.opening_;
}

DedicatedConnection::Command::Command(DedicatedConnection& dedicated, ForwardedCommand forwarded)
    : Pending(dedicated, (forwarded.flags & flag::opens) != 0), forwarded_(std::move(forwarded)) {
  forwarded_.is_dedicated = true;
  // A module's command may block without saying so.
  may_pause = !forwarded_.is_read() || forwarded_.kind == Kind::unknown;
  has_own_errors = forwarded_.may_get_own_errors();
  blocks = (forwarded_.flags & flag::blocks) != 0 && forwarded_.kind != Kind::exec;
  if ((forwarded_.flags & flag::subscribes) != 0) {
    const auto args = resp::split_request(forwarded_.request.view());
    subscription_ = to_lower(args[0]);
    confirmations_ = args.size() > 1 ? args.size() - 1 : until_none_left;
    if ((forwarded_.flags & flag::opens) != 0 && !dedicated.is_blocked())
      subscribing_ =
          dedicated.forwarder_.subscribing().add(forwarded_.request.view(), &dedicated.client_);
  }
}

DedicatedConnection::Command::~Command() {
  if (subscribing_ == 0) return;
  owner_.forwarder_.subscribing().remove(subscribing_);
  connections_of(owner_.client_).forget_foreseen();
}

void DedicatedConnection::Command::write() {
  Buffer& out = forwarded_.write_to(owner_.connection());
  if (forwarded_.has(flag::unvouched) && !forwarded_.is_unfinished()) out.append(owner_.fence());
}

void DedicatedConnection::Command::note_cost(std::size_t bytes) {
  DedicatedConnections& connections = connections_of(owner_.client_);
  const bool is_slow = !blocks && recent_time() - sent > owner_.connection().node().stall_after();
  if (is_slow && connections.is_heavy() && !forwarded_.guess.is_known) {
    connections.note_heavy();
  } else {
    connections.note_light();
  }
  owner_.forwarder_.note_reply(&owner_.client_, forwarded_.guess, forwarded_.request.view(), bytes);
}

// A Cluster node ends shard subscriptions of its own accord. There, a command names one channel.
bool DedicatedConnection::Command::awaits(std::string_view confirmation) const {
  const auto parts = resp::elements_of(confirmation);
  if (parts.size() != 3 || resp::text_of(parts[0]) != subscription_) return false;
  if (subscription_ != "sunsubscribe" || !owner_.forwarder_.topology().is_cluster()) return true;
  const auto args = resp::split_request(forwarded_.request.view());
  return args.size() == 1 || args[1] == resp::text_of(parts[1]);
}

std::unique_ptr<upstream::Pieces> DedicatedConnection::Command::on_large_reply(
    const upstream::LargeFrame& frame) {
  const bool has_results_to_rewrite =
      !owner_.queued_controls_.empty() || (owner_.queued_flags_ & flag::subscribes) != 0;
  if (frame.is_whole || has_results_to_rewrite || ahead_of_fence_ || !forwarded_.can_stream(frame))
    return nullptr;
  auto relay = std::make_unique<Relay>();
  forwarded_.stream_to(*relay, frame);
  return relay;
}

bool DedicatedConnection::Command::on_reply(std::string_view frame) {
  return forwarded_.has(flag::unvouched) && forwarded_.replies_due() == 1 ? on_fenced_reply(frame)
                                                                          : on_own_reply(frame);
}

// The client gets as many replies as Redis gives.
bool DedicatedConnection::Command::on_fenced_reply(std::string_view frame) {
  const bool is_fence = owner_.is_fence(frame);
  if (!is_fence && !(ahead_of_fence_ && refuses_ping(frame))) {
    if (!ahead_of_fence_) ahead_of_fence_.emplace();
    *ahead_of_fence_ += frame;
    return false;
  }
  // Any other refusal could be one more reply of the command's.
  if (!is_fence && !frame.starts_with("-NOPERM")) owner_.changed_ = true;
  if (ahead_of_fence_) return on_own_reply(*ahead_of_fence_);
  forwarded_.effects.on_reply(resp::ok, owner_.connection().node(), cache::no_lane);
  owner_.keep_for_client();
  return true;
}

bool DedicatedConnection::Command::on_own_reply(std::string_view frame) {
  const auto reply = forwarded_.take(frame);
  if (!reply) return false;
  if (is_subscription() && (frame[0] == '*' || frame[0] == '>')) {
    // The dedicated connection has passed it on, as a push.
    if (confirmations_ == until_none_left)
      return owner_.state_.subscriptions(channel_kind(subscription_)) == 0;
    return --confirmations_ == 0;
  }

  ConnectionState& state = owner_.state_;
  const bool was_in_transaction = state.in_transaction();
  state.on_reply(forwarded_.kind, frame);
  const bool may_have_run =
      !resp::is_error(frame) || (forwarded_.kind == Kind::unknown && is_known());
  if (forwarded_.has(flag::lingers) && may_have_run) owner_.keep_for_client();
  if (forwarded_.kind == Kind::fieldset && may_have_run)
    connections_of(owner_.client_).note_fieldset(forwarded_.request.view());
  if (was_in_transaction && frame == resp::queued) {
    forwarded_.effects.release_keys();
    owner_.queued_flags_ |= forwarded_.flags;
    forwarded_.reply.send(frame);
    return true;
  }
  if ((forwarded_.flags & flag::dedicated) == 0) note_cost(forwarded_.size_of(frame));
  const bool on_cluster = owner_.forwarder_.topology().is_cluster();
  if (!on_cluster || !forwarded_.follow(*reply, owner_.connection().node())) answer(*reply);
  if (!state.in_transaction()) {
    owner_.queued_controls_.clear();
    owner_.queued_flags_ = 0;
    if (was_in_transaction) owner_.client_.session().end_transaction();
  }
  return true;
}

void DedicatedConnection::Command::on_failure(const upstream::Failure& failure) {
  if (ahead_of_fence_) {
    answer(*ahead_of_fence_);
    return;
  }
  // What the transaction's earlier commands named is no longer known, so nothing may be trusted.
  if (forwarded_.kind == Kind::exec && owner_.queued_flags_ != 0 &&
      failure.kind == upstream::Failure::Kind::unknown) {
    owner_.connection().node().opaque_writes.raise(read_clock(), cache::no_lane);
  }
  if (owner_.ends_quietly_ && failure.kind == upstream::Failure::Kind::unknown) {
    forwarded_.effects.on_unknown_outcome(forwarded_.request.view());
  } else {
    forwarded_.recover(failure, owner_.connection().node());
  }
}

void DedicatedConnection::Command::answer(std::string_view frame) {
  const bool is_exec = forwarded_.kind == Kind::exec;

  forwarded_.effects.on_reply(frame, owner_.connection().node(), cache::no_lane);
  if (forwarded_.passes_preludes_on()) {
    forwarded_.answer(frame);
  } else if (is_exec && frame[0] == '*' && !resp::is_null(frame)) {
    Buffer out;
    owner_.write_results(frame, out);
    forwarded_.reply.send(out.view());
  } else {
    // Redis closes the connection after this error. A script that returns it does not.
    if (frame.starts_with("-ERR Protocol error") &&
        (!forwarded_.has(flag::own_errors) || owner_.connection().is_closed())) {
      owner_.ends_quietly_ = true;
      owner_.client_.close_after_replies();
    }
    forwarded_.reply.send(forwarded_.has(flag::own_errors) && forwarded_.reply.is_muted() ? resp::ok
                                                                                          : frame);
  }
  owner_.client_.renew_arrival();
}

DedicatedConnection::Control::Control(DedicatedConnection& dedicated, ControlCommand control,
                                      Reply reply)
    : Pending(dedicated, control.close_on_failure),
      control_(std::move(control)),
      reply_(std::move(reply)) {
  if (control_.always_answered) reply_.unmute();
}

bool DedicatedConnection::Control::on_reply(std::string_view frame) {
  ConnectionState& state = owner_.state_;
  state.on_reply(Kind::ordinary, frame);
  if (state.in_transaction() && frame == resp::queued) {
    owner_.queued_controls_.emplace(static_cast<std::size_t>(state.queued() - 1),
                                    std::move(control_));
    if (owner_.queued_controls_.size() > most_queued_controls) {
      owner_.client_.close("its transaction holds too many commands about the connection");
    }
    reply_.send(frame);
    return true;
  }
  const bool was_changed = owner_.changed_;
  Buffer out;
  finish_control(control_, frame, out);
  // A SELECT or a HELLO has changed the connection just as it has the session, so it can be lent
  // again.
  if (!control_.login && !control_.needs_dedicated) {
    owner_.changed_ = was_changed;
    owner_.connection().note_session(owner_.client_.session().database(),
                                     owner_.client_.session().protocol());
  }
  reply_.send(out.view());
  return true;
}

}  // namespace nearside::core
