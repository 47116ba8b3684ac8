// Subscriptions on a Cluster. Any node hears all channels and patterns, so one dedicated connection
// carries them. Keyspace notifications come by a connection to each primary. A shard channel is
// subscribed to on its slot's owner, and follows the slot when it moves.
#pragma once

#include "nearside/routing/router.hpp"

namespace nearside::core {

Step subscribe_on_cluster(Router& router, Client& client, const command::Call& call);

}  // namespace nearside::core
