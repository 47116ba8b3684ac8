// A tagged write on a Cluster, where the key and its indexes are in different slots.
#pragma once

#include "nearside/invalidation/write_scripts.hpp"
#include "nearside/jobs/job.hpp"

namespace nearside::invalidation {

// Gives CACHE.SET's reply. Throws core::JobError.
net::Async<std::string> write_on_cluster(core::Job& job, const TaggedWrite& write,
                                         resp::Protocol protocol);

}  // namespace nearside::invalidation
