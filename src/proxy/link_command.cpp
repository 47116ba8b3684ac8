#include "link_command.hpp"

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

using command::Kind;
namespace flag = command::flag;

constexpr std::size_t most_queued_probes = 4096;

}  // namespace

Link::Pending::Pending(Link& link, bool opens) : link_(link), opens_(opens) {
  if (opens_) ++link_.opening_;
}

Link::Pending::~Pending() {
  if (opens_) --link_.opening_;
}

Link::Command::Command(Link& link, Errand errand)
    : Pending(link, (errand.flags & flag::opens) != 0), errand_(std::move(errand)) {
  errand_.on_link = true;
  blocks = (errand_.flags & flag::blocks) != 0 && errand_.kind != Kind::exec;
  if ((errand_.flags & flag::subscribes) != 0) {
    const auto args = resp::split_request(errand_.request);
    subscription_ = to_lower(args[0]);
    confirmations_ = args.size() > 1 ? args.size() - 1 : until_none_left;
  }
}

// A Cluster node ends shard subscriptions of its own accord. There, a command names one channel.
bool Link::Command::awaits(std::string_view confirmation) const {
  const auto parts = resp::elements_of(confirmation);
  if (parts.size() != 3 || resp::text_of(parts[0]) != subscription_) return false;
  if (subscription_ != "sunsubscribe" || !link_.client_.proxy().topology.is_cluster()) return true;
  const auto args = resp::split_request(errand_.request);
  return args.size() == 1 || args[1] == resp::text_of(parts[1]);
}

bool Link::Command::on_reply(std::string_view frame) {
  const auto reply = errand_.take(frame);
  if (!reply) return false;
  if (is_subscription() && (frame[0] == '*' || frame[0] == '>')) {
    // The link has passed it on, as a push.
    if (confirmations_ == until_none_left)
      return link_.state_.subscriptions(channel_kind(subscription_)) == 0;
    return --confirmations_ == 0;
  }

  LinkState& state = link_.state_;
  const bool was_in_transaction = state.in_transaction();
  state.on_reply(errand_.kind, frame);
  if (was_in_transaction && frame == resp::queued) {
    errand_.effects.release_keys();
    link_.queued_flags_ |= errand_.flags;
    errand_.reply.send(frame);
    return true;
  }
  const bool on_cluster = link_.client_.proxy().topology.is_cluster();
  if (!on_cluster || !errand_.follow(*reply, link_.connection().node())) answer(*reply);
  if (!state.in_transaction()) {
    link_.queued_probes_.clear();
    link_.queued_flags_ = 0;
  }
  return true;
}

void Link::Command::on_failure(const upstream::Failure& failure) {
  // What the transaction's earlier commands named is no longer known, so nothing may be trusted.
  if (errand_.kind == Kind::exec && link_.queued_flags_ != 0 &&
      failure.kind == upstream::Failure::Kind::unknown) {
    errand_.effects.add(link_.queued_flags_ & (flag::unannounced | flag::access));
    link_.connection().node().opaque_writes.raise(read_clock(), cache::no_lane);
  }
  if (link_.ends_quietly_ && failure.kind == upstream::Failure::Kind::unknown) {
    errand_.effects.on_unknown_outcome(errand_.request);
  } else {
    errand_.recover(failure, link_.connection().node());
  }
}

void Link::Command::answer(std::string_view frame) {
  const bool is_exec = errand_.kind == Kind::exec;
  if (is_exec) errand_.effects.add(link_.queued_flags_ & (flag::unannounced | flag::access));
  errand_.effects.on_reply(frame, link_.connection().node(), cache::no_lane);
  if (is_exec && frame[0] == '*' && !resp::is_null(frame)) {
    Buffer out;
    link_.write_results(frame, out);
    errand_.reply.send(out.view());
  } else {
    if (frame.starts_with("-ERR Protocol error")) {
      link_.ends_quietly_ = true;
      link_.client_.close_after_replies();
    }
    errand_.reply.send(frame);
  }
  link_.client_.renew_arrival();
}

Link::Question::Question(Link& link, Probe probe)
    : Pending(link, probe.vital), probe_(std::move(probe)), reply_(link.client_, Order::bars_all) {
  if (probe_.always_answered) reply_.unmute();
}

bool Link::Question::on_reply(std::string_view frame) {
  LinkState& state = link_.state_;
  state.on_reply(Kind::ordinary, frame);
  if (state.in_transaction() && frame == resp::queued) {
    link_.queued_probes_.emplace(static_cast<std::size_t>(state.queued() - 1), std::move(probe_));
    if (link_.queued_probes_.size() > most_queued_probes) {
      link_.client_.close("its transaction holds too many commands about the connection");
    }
    reply_.send(frame);
    return true;
  }
  Buffer out;
  finish_probe(probe_, frame, out);
  reply_.send(out.view());
  return true;
}

}  // namespace nearside::proxy
