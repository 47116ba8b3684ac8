// Transactions on a Cluster. Their node is not known until a key is, so Nearside holds the commands
// and sends them in one piece at EXEC. All keys, watched ones too, must share a slot.
#pragma once

#include "split.hpp"

namespace nearside::core {

// For MULTI, EXEC, DISCARD, WATCH and UNWATCH, and for any command inside a transaction.
Step run_in_cluster_transaction(Router& router, Client& client, const command::Call& call);

// In Session::of_transaction(): for each of its commands with keys in several slots.
using PlannedSplits = std::vector<SplitCommand>;

// Sends one that has no WATCH, and whose keys share a slot.
Step send_transaction(Router& router, Client& client, const HeldTransaction& transaction);
// The same for one whose keys do not.
Step split_transaction(Router& router, Client& client, const HeldTransaction& transaction);

}  // namespace nearside::core
