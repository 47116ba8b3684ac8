// CLUSTER, ASKING, READONLY and READWRITE in front of a Cluster. A client library in cluster mode
// is told that Nearside is the only node and owns every slot, so that it does not go round it.
#pragma once

#include "nearside/routing/router.hpp"

namespace nearside::core {

Step run_cluster(Router& router, Client& client, const command::Call& call);

}  // namespace nearside::core
