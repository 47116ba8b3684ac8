// SCAN over all shards of a Cluster, in the order of their lowest slots.
//
// The cursor holds, from its low bits up: that slot (14 bits), a mark of the node that gave it (5),
// and the node's own cursor. It stays below 2^53, which any client library can hold, until a
// node's own cursor passes 2^34. Up to 2^43 it depends on no state here, so any sidecar can
// continue it.
#pragma once

#include "nearside/routing/router.hpp"

namespace nearside::core {

Step scan_cluster(Router& router, Client& client, const command::Call& call);

// If a SCAN's or a KEYS's pattern fixes a hash tag, and all its keys are on one node: their slot.
// Otherwise no_slot. Nothing while the client must wait for that node's word.
std::optional<upstream::Slot> slot_of_pattern(Router& router, Client& client,
                                              const command::Call& call);

}  // namespace nearside::core
