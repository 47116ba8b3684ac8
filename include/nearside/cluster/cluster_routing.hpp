// On a Cluster: finds each command's slot, and splits or fans out those that span several.
#pragma once

#include "nearside/routing/router.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

inline constexpr std::string_view cross_slot =
    "CROSSSLOT Keys in request don't hash to the same slot";

Step route_on_cluster(Router& router, Client& client, const command::Call& call);

// Whether it is an MGET, MSET, DEL or the like whose keys are in several slots, and the client is
// in a state to have it run in parts.
bool is_split_by_slot(const Client& client, const command::Call& call);
using RunPart = std::function<Step(command::Call)>;
// Each slot gets one command, so keys that share a slot stay atomic.
Step split_by_slot(Router& router, Client& client, const command::Call& call, RunPart run);

// Subscribes again, on their new nodes, to the shard channels that the client has lost.
void restore_shard_channels(Router& router, Client& client);

// The slot that all the keys share: no_slot if there are none, and nothing if they differ.
std::optional<upstream::Slot> common_slot(const command::Keys& keys);

// Whether it is meant for the whole data set or all servers, and so cannot run on one node.
bool spans_cluster(const command::Call& call);

}  // namespace nearside::core
