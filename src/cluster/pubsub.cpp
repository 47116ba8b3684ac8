#include "pubsub.hpp"

#include "merge.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
#include "side_connections.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

Target node_of(const DedicatedConnection* dedicated) {
  if (dedicated == nullptr) return {};
  return {upstream::no_slot, dedicated->connection().node().shared_from_this()};
}

Piece piece_for(const Client& client, std::string_view command, const std::string& channel) {
  const DedicatedConnection* holder =
      connections_of(client).find_if([&](const DedicatedConnection& dedicated) {
        return dedicated.shard_channels().contains(channel);
      });
  Target target = node_of(holder);
  target.slot = upstream::slot_of(channel);
  return {resp::command({command, channel}), std::move(target)};
}

DedicatedConnection* holder_of_channels(const Client& client) {
  return connections_of(client).find_if([](DedicatedConnection& dedicated) {
    return dedicated.state().subscriptions(Channel::plain) +
               dedicated.state().subscriptions(Channel::pattern) >
           0;
  });
}

// Brings a client the keyspace notifications of all primaries. They are subscribed to before the
// client's own command is sent, and passed on from when that is confirmed.
class Notifications {
 public:
  Notifications(Router& router, Client& client)
      : client_(client),
        coherence_(router.forwarder().coherence()),
        sides_(router.forwarder(), client, [this](std::string_view frame) { pass_on(frame); }),
        timer_(router.topology().environment().loop, [this] { tend(); }) {}

  // False if the client must wait.
  bool prepare(const std::set<Subscription>& coming) {
    if (!std::ranges::includes(coming_, coming)) {
      coming_.insert(coming.begin(), coming.end());
      is_preparing_ = true;
      tend();
    }
    is_preparing_ = sides_.must_wait();
    return !is_preparing_;
  }

 private:
  void tend() {
    if (!is_preparing_ && client_.is_idle()) coming_.clear();
    std::set<Subscription> wanted = coming_;
    if (const DedicatedConnection* holder = holder_of_channels(client_))
      wanted.insert(holder->notifications().begin(), holder->notifications().end());
    if (wanted.empty()) {
      sides_.clear();
      return;
    }
    sides_.cover_primaries();
    for (SideConnections::Side& side : sides_.all()) side.subscribe_to(wanted);
    pace();
    timer_.start(tending_interval);
  }

  void pass_on(std::string_view frame) {
    const auto subscription = notified_by(frame);
    const DedicatedConnection* holder = holder_of_channels(client_);
    if (!subscription || holder == nullptr || !holder->notifications().contains(*subscription))
      return;
    coherence_.note_hand_off(read_clock(), cache::no_lane);
    Buffer out;
    resp::write_reply(out, frame, resp::Shape::plain, client_.session().protocol());
    client_.push(out.view());
    pace();
  }

  // While the client does not read, Redis's own limit for subscribers applies.
  void pace() {
    for (const SideConnections::Side& side : sides_.all()) {
      if (side.connection().is_open())
        side.connection().pause_reading(client_.replies().bytes() > client_.window());
    }
  }

  Client& client_;
  Coherence& coherence_;
  SideConnections sides_;
  std::set<Subscription> coming_;
  bool is_preparing_ = false;
  net::Timer timer_;
};

Step subscribe_to_channels(Router& router, Client& client, const command::Call& call) {
  std::set<Subscription> coming;
  for (const std::string_view name : call.args.subspan(1)) {
    Subscription subscription{call.spec->name.starts_with('p'), std::string(name)};
    if (call.has(command::flag::opens) && subscription.hears_notifications())
      coming.insert(std::move(subscription));
  }
  if (!coming.empty() && !companion_of<Notifications>(router, client).prepare(coming))
    return Step::wait;
  return router.forwarder().send_dedicated(client, call, node_of(holder_of_channels(client)));
}

class ChannelRestorer final : public Work {
 public:
  ChannelRestorer(Router& router, Client& client) : router_(router), client_(client) {}

  bool advance() override {
    const std::set<std::string>& lost = connections_of(client_).lost_channels();
    if (lost.empty() || !client_.is_open()) return true;
    if (!client_.is_idle()) return false;

    std::vector<Piece> pieces;
    pieces.reserve(lost.size());
    for (const std::string& channel : lost)
      pieces.push_back(piece_for(client_, "SSUBSCRIBE", channel));
    // The channels stay listed until their confirmations come, which keeps those from the client.
    const auto merge = [&client = client_](const Replies& replies, Buffer& out) {
      if (write_first_error(replies, out))
        client.close("its shard channel has moved, and could not be followed");
    };
    split_unheard(router_, client_, std::move(pieces), merge);
    return true;
  }

 private:
  Router& router_;
  Client& client_;
};

}  // namespace

Step subscribe_on_cluster(Router& router, Client& client, const command::Call& call) {
  if (!client.is_idle()) return Step::wait;
  const DedicatedConnections& connections = connections_of(client);
  if (channel_kind(call.spec->name) != Channel::shard)
    return subscribe_to_channels(router, client, call);
  std::vector<std::string> channels(call.args.begin() + 1, call.args.end());
  if (channels.empty()) {
    for (const auto& dedicated : connections.all())
      channels.insert(channels.end(), dedicated->shard_channels().begin(),
                      dedicated->shard_channels().end());
  }
  if (channels.empty()) return router.forwarder().send_dedicated(client, call, {});

  std::vector<Piece> pieces;
  pieces.reserve(channels.size());
  for (const std::string& channel : channels)
    pieces.push_back(piece_for(client, call.args[0], channel));
  return split(router, client, std::move(pieces),
               write_first_error);  // the confirmations are pushes
}

void restore_shard_channels(Router& router, Client& client) {
  client.add_work(std::make_unique<ChannelRestorer>(router, client), 0);
  client.wake();
}

}  // namespace nearside::core
