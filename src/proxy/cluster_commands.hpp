// CLUSTER, ASKING, READONLY and READWRITE in front of a Cluster. A client library in cluster mode
// is told that Nearside is the only node and owns every slot, so that it does not go round it.
#pragma once

#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

Step run_cluster(Client& client, const command::Call& call);

}  // namespace nearside::proxy
