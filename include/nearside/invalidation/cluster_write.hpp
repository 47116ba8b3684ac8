// A tagged write on a Cluster, where the key and its indexes are in different slots.
#pragma once

#include "nearside/invalidation/write_scripts.hpp"

namespace nearside::invalidation {

// Gives CACHE.SET's reply. Throws proxy::JobError.
net::Async<std::string> write_on_cluster(proxy::Agent& agent, const TaggedWrite& write,
                                         resp::Protocol protocol);

}  // namespace nearside::invalidation
