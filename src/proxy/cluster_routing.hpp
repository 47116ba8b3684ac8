// On a Cluster: finds each command's slot, and splits or fans out those that span several.
#pragma once

#include "nearside/proxy/dispatch.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::proxy {

inline constexpr std::string_view cross_slot =
    "CROSSSLOT Keys in request don't hash to the same slot";

Step route_on_cluster(Client& client, const command::Call& call, const ReadOptions& options);

// The slot that all the keys share: no_slot if there are none, and nothing if they differ.
std::optional<upstream::Slot> common_slot(const command::Keys& keys);

// Whether it is meant for the whole data set or all servers, and so cannot run on one node.
bool spans_cluster(const command::Call& call);

}  // namespace nearside::proxy
