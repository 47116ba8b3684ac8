// Subscriptions on a Cluster. Any node hears all channels and patterns, so one link carries them.
// A shard channel is subscribed to on its slot's owner, and follows the slot when it moves.
#pragma once

#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

Step subscribe_on_cluster(Client& client, const command::Call& call);

// Subscribes again to the client's lost channels. It must be idle.
void restore_shard_channels(Client& client);

}  // namespace nearside::proxy
