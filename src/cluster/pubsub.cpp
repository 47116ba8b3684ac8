#include "pubsub.hpp"

#include "merge.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/writer.hpp"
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
  if (channel_kind(call.spec->name) != Channel::shard) {
    return router.forwarder().send_dedicated(
        client, call, node_of(connections.find_if([](DedicatedConnection& dedicated) {
          return dedicated.state().subscriptions(Channel::plain) +
                     dedicated.state().subscriptions(Channel::pattern) >
                 0;
        })));
  }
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
