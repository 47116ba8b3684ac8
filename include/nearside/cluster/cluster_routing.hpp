// On a Cluster: finds each command's slot, and splits or fans out those that span several.
#pragma once

#include "nearside/routing/router.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::core {

inline constexpr std::string_view cross_slot =
    "CROSSSLOT Keys in request don't hash to the same slot";

inline bool splits_all(const Router& router) {
  return router.settings().upstream.cross_slot == config::CrossSlot::split;
}
// Gives cross_slot, for a command that upstream.cross_slot could let through, and logs that once.
std::string_view advise_splitting(Router& router);

Step route_on_cluster(Router& router, Client& client, const command::Call& call);

// Whether it is an MGET, MSET, DEL or the like, whose parts' replies can be merged.
bool can_split(const Router& router, const command::Call& call);
// Whether its keys are also in several slots, and the client is in a state to have it run in parts.
bool is_split_by_slot(const Router& router, const Client& client, const command::Call& call);
// BLPOP and the others that pop from the first of their keys that has something.
bool pops_first(const command::Call& call);
using RunPart = std::function<Step(command::Call)>;
// Each slot gets one command, so keys that share a slot stay atomic.
Step split_by_slot(Router& router, Client& client, const command::Call& call, RunPart run);

// Subscribes again, on their new nodes, to the shard channels that the client has lost.
void restore_shard_channels(Router& router, Client& client);

// For a command that cannot follow a redirect: asks where the keys are, with a small read that can.
// Null while the client must wait.
const Target* scout(Router& router, Client& client, std::vector<std::string_view> keys);

// The slot that all the keys share: no_slot if there are none, and nothing if they differ.
std::optional<upstream::Slot> common_slot(const command::Keys& keys);

// For INFO. `finish` gets the text, with the sums of all primaries.
Step ask_all_for_info(Router& router, Client& client, const command::Call& call,
                      std::function<void(std::string text, Buffer& out)> finish);

// CLIENT TRACKING, without its REDIRECT, whose target is given apart; and CLIENT CACHING.
Step track_on_cluster(Router& router, Client& client, const std::vector<std::string>& args,
                      Client* target);
void stop_tracking_on_cluster(Client& client);
Step set_caching_on_cluster(Router& router, Client& client, const command::Call& call);

// Whether it is meant for the whole data set or all servers, and so cannot run on one node.
bool spans_cluster(const command::Call& call);

}  // namespace nearside::core
