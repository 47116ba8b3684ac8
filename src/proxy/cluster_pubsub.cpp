#include "cluster_pubsub.hpp"

#include "cluster_merge.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"

namespace nearside::proxy {
namespace {

Target on_link(const Link* link) {
  if (link == nullptr) return {};
  return {upstream::no_slot, link->connection().node().shared_from_this()};
}

Split::Piece piece_for(const Client& client, std::string_view command, const std::string& channel) {
  const Link* holder = client.links().find_if(
      [&](const Link& link) { return link.shard_channels().contains(channel); });
  Target target = on_link(holder);
  target.slot = upstream::slot_of(channel);
  return {resp::command({command, channel}), std::move(target)};
}

}  // namespace

Step subscribe_on_cluster(Client& client, const command::Call& call) {
  if (!client.is_idle()) return Step::wait;
  const Links& links = client.links();
  if (channel_kind(call.spec->name) != Channel::shard) {
    return send_on_link(client, call, on_link(links.find_if([](Link& link) {
                          return link.state().subscriptions(Channel::plain) +
                                     link.state().subscriptions(Channel::pattern) >
                                 0;
                        })));
  }
  std::vector<std::string> channels(call.args.begin() + 1, call.args.end());
  if (channels.empty()) {
    for (const auto& link : links.all())
      channels.insert(channels.end(), link->shard_channels().begin(), link->shard_channels().end());
  }
  if (channels.empty()) return send_on_link(client, call, {});

  std::vector<Split::Piece> pieces;
  pieces.reserve(channels.size());
  for (const std::string& channel : channels)
    pieces.push_back(piece_for(client, call.args[0], channel));
  return split(client, std::move(pieces), write_first_error);  // the confirmations are pushes
}

void restore_shard_channels(Client& client) {
  std::vector<Split::Piece> pieces;
  for (const std::string& channel : client.links().lost_channels)
    pieces.push_back(piece_for(client, "SSUBSCRIBE", channel));
  // The channels stay listed until their confirmations come, which keeps those from the client.
  const auto merge = [&client](const Replies& replies, Buffer& out) {
    if (write_first_error(replies, out))
      client.close("its shard channel has moved, and could not be followed");
  };
  split(client, std::move(pieces), merge, {}, true);
}

}  // namespace nearside::proxy
