#include "link_command.hpp"

#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

using command::Kind;
namespace flag = command::flag;

constexpr std::size_t most_queued_probes = 4096;

}  // namespace

Link::Command::Command(Link& link, const command::Call& call)
    : link_(link),
      kind_(call.kind),
      flags_(call.flags),
      effects_(link.client_.proxy(), call.flags, call.keys),
      reply_(link.client_, Order::free) {
  blocks = call.has(flag::blocks);
  if (call.has(flag::opens)) ++link.opening_;
  if (call.has(flag::subscribes)) {
    confirmations_ = call.args.size() > 1 ? call.args.size() - 1 : until_none_left;
    channel_ = channel_kind(call.spec->name);
  }
}

Link::Command::Command(Link& link, Probe probe)
    : link_(link),
      flags_(probe.vital ? flag::opens : 0),
      effects_(link.client_.proxy(), 0, {}),
      reply_(link.client_, Order::bars_all),
      probe_(std::move(probe)) {
  if (probe_->vital) ++link.opening_;
  if (probe_->always_answered) reply_.unmute();
}

Link::Command::~Command() {
  if ((flags_ & flag::opens) != 0) --link_.opening_;
}

bool Link::Command::on_reply(std::string_view frame) {
  if (std::exchange(prelude_, false)) {
    if (resp::is_error(frame)) prelude_error_ = resp::text_of(frame);
    return false;
  }
  if (is_subscription() && (frame[0] == '*' || frame[0] == '>')) return on_confirmation(frame);

  LinkState& state = link_.state_;
  const bool was_in_transaction = state.in_transaction();
  state.on_reply(kind_, frame);
  if (was_in_transaction && frame == resp::queued) {
    on_queued();
    return true;
  }
  if (kind_ == Kind::exec) effects_.add(link_.queued_flags_ & (flag::unannounced | flag::access));
  effects_.on_reply(frame, no_lane);
  answer(frame);
  link_.client_.renew_arrival();
  if (!state.in_transaction()) {
    link_.queued_probes_.clear();
    link_.queued_flags_ = 0;
  }
  return true;
}

void Link::Command::on_failure(const upstream::Failure& failure) {
  if (kind_ == Kind::exec) effects_.add(link_.queued_flags_ & (flag::unannounced | flag::access));
  effects_.on_failure(failure);
  const bool was_sent = failure.kind == upstream::Failure::Kind::unknown;
  if (!link_.ends_quietly_ || !was_sent) reply_.fail(failure);
}

// Redis sends these as pushes, so even CLIENT REPLY OFF lets them through.
bool Link::Command::on_confirmation(std::string_view frame) {
  link_.client_.push(frame);
  if (confirmations_ == until_none_left) return link_.state_.subscriptions(channel_) == 0;
  return --confirmations_ == 0;
}

void Link::Command::on_queued() {
  effects_.on_queued();
  link_.queued_flags_ |= flags_;
  if (probe_) {
    const auto place = static_cast<std::size_t>(link_.state_.queued() - 1);
    link_.queued_probes_.emplace(place, std::move(*probe_));
    if (link_.queued_probes_.size() > most_queued_probes) {
      link_.client_.close("its transaction holds too many commands about the connection");
    }
  }
  reply_.send(resp::queued);
}

void Link::Command::answer(std::string_view frame) {
  Buffer out;
  if (probe_) {
    finish_probe(*probe_, frame, out);
  } else if (kind_ == Kind::exec && frame[0] == '*' && !resp::is_null(frame)) {
    link_.write_results(frame, out);
  } else if (!prelude_error_.empty() && !resp::is_error(frame)) {
    out.append(
        resp::error("ERR nearside: cannot make WAIT cover earlier writes: " + prelude_error_));
  } else {
    if (frame.starts_with("-ERR Protocol error")) {
      link_.ends_quietly_ = true;
      link_.client_.close_after_replies();
    }
    reply_.send(frame);
    return;
  }
  reply_.send(out.view());
}

}  // namespace nearside::proxy
