// Transactions on a Cluster. Their node is not known until a key is, so Nearside holds the commands
// and sends them in one piece at EXEC. All keys, watched ones too, must share a slot.
#pragma once

#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

// For MULTI, EXEC, DISCARD, WATCH and UNWATCH, and for any command inside a transaction.
Step run_in_cluster_transaction(Client& client, const command::Call& call);

}  // namespace nearside::proxy
