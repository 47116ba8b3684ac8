// Starts a transaction. If all of it is already in the input, as client libraries send it, it
// takes the lane in one piece. Otherwise it takes a dedicated connection.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Step begin_transaction(Client& client, const command::Call& multi);

}  // namespace nearside::proxy
