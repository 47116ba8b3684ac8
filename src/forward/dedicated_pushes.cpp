// What comes unasked on a dedicated connection: messages, confirmations and invalidations.
#include <fmt/format.h>

#include "dedicated_request.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {
namespace {

// Passes a large message on as it arrives.
class MessageRelay final : public upstream::Pieces {
 public:
  MessageRelay(Client& client, Coherence& coherence)
      : Pieces(""), client_(client), coherence_(coherence), place_(client, Order::bars_all) {}
  MessageRelay(const MessageRelay&) = delete;
  MessageRelay& operator=(const MessageRelay&) = delete;
  ~MessageRelay() override {
    if (!has_ended_) client_.close("Redis was lost in the middle of a message");
  }

  void take(std::string_view piece, bool is_last) override {
    has_ended_ = is_last;
    if (is_last) coherence_.note_hand_off(read_clock(), cache::no_lane);
    client_.push_piece(SharedBytes(piece), is_last);
  }

 private:
  Client& client_;
  Coherence& coherence_;
  Reply place_;  // it stays empty, and holds back the client's next commands
  bool has_ended_ = false;
};

}  // namespace

bool DedicatedConnection::on_push(std::string_view frame) {
  if (tunnel_) {
    connection().node().opaque_writes.raise(read_clock(), cache::no_lane);
    client_.push(frame);
    return true;
  }
  switch (state_.classify(frame, client_.session().protocol(),
                          !is_idle() && oldest()->is_subscription())) {
    case ConnectionState::Frame::confirmation: return on_confirmation(frame);
    case ConnectionState::Frame::message: pass_message(frame); return true;
    case ConnectionState::Frame::monitor_line:
      if (!forwarder_.topology().is_cluster() || client_.is_idle()) break;
      client_.out().append(frame);  // behind MONITOR's own reply, which waits for the other nodes
      return true;
    case ConnectionState::Frame::reply:
      if (!is_idle()) return false;
      // EXEC overruns its own array if it holds a SUBSCRIBE. A redirect answers a SUNSUBSCRIBE that
      // the node had confirmed unasked.
      changed_ = true;
      if (upstream::parse_redirect(frame)) return true;
  }
  client_.push(frame);
  return true;
}

bool DedicatedConnection::may_be_push(std::string_view head) const {
  const bool is_resp2 = client_.session().protocol() == resp::Protocol::resp2;
  return head[0] == '>' || (head[0] == '+' && state_.is_monitoring()) ||
         (head[0] == '*' && is_resp2 &&
          (state_.is_subscribed() || (!is_idle() && oldest()->is_subscription())));
}

std::unique_ptr<upstream::Pieces> DedicatedConnection::on_large_push(
    const upstream::LargeFrame& frame) {
  // No reply may come from elsewhere while the message passes.
  const bool is_all_here =
      client_.work().empty() && client_.sequence().unanswered() == connection().unanswered();
  if (frame.is_whole || !is_all_here || !starts_message(frame.head)) return nullptr;
  return std::make_unique<MessageRelay>(client_, forwarder_.coherence());
}

// Redis sends these as pushes, so even CLIENT REPLY OFF lets them through.
bool DedicatedConnection::on_confirmation(std::string_view frame) {
  state_.on_confirmation(frame);
  const bool awaited = !is_idle() && oldest()->awaits(frame);
  const auto parts = resp::elements_of(frame);
  const bool is_on_cluster = forwarder_.topology().is_cluster() && parts.size() == 3;
  if (!is_on_cluster || channel_kind(resp::text_of(parts[0])) != Channel::shard) {
    if (is_on_cluster) note_subscription(resp::text_of(parts[0]), resp::text_of(parts[1]));
    client_.push(frame);
    return !awaited;
  }
  DedicatedConnections& connections = connections_of(client_);
  const std::string channel(resp::text_of(parts[1]));
  const bool was_lost = connections.forget_lost_channel(channel);
  if (resp::text_of(parts[0]) == "ssubscribe") {
    shard_channels_.insert(channel);
    if (was_lost) return !awaited;
  } else if (shard_channels_.erase(channel) > 0 && !awaited) {
    connections.note_lost_channel(channel);
    return true;
  }
  // The client counts its channels on all nodes together.
  client_.push(fmt::format("{}:{}\r\n", frame.substr(0, frame.size() - parts[2].size()),
                           connections.count_shard_channels()));
  return !awaited;
}

void DedicatedConnection::note_subscription(std::string_view command, std::string_view name) {
  const Subscription subscription{channel_kind(command) == Channel::pattern, std::string(name)};
  if (command.ends_with("unsubscribe")) {
    notifications_.erase(subscription);
  } else if (subscription.hears_notifications()) {
    notifications_.insert(subscription);
  }
}

void DedicatedConnection::pass_message(std::string_view frame) {
  if (!notifications_.empty() && notified_by(frame)) return;
  if (client_.session().is_tracking()) order_invalidations(client_);
  forwarder_.coherence().note_hand_off(read_clock(), cache::no_lane);
  constexpr std::string_view broken = ">2\r\n$21\r\ntracking-redir-broken\r\n";
  if (frame.starts_with(broken) && client_.session().redirect() != 0) {
    client_.push(fmt::format("{}:{}\r\n", broken, client_.session().redirect()));
  } else {
    client_.push(frame);
  }
}

}  // namespace nearside::core
