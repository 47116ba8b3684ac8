// Chooses each command's way: the cache, the lane, a dedicated connection, or code of its own.
#pragma once

#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

Step dispatch(Client& client, const command::Call& call);

// For a command that needs no code of its own. With `skip_cache`, a read is always sent to Redis.
Step route(Client& client, const command::Call& call, bool skip_cache = false);

// Whether a shared lane can carry the command for a client of this protocol.
bool fits_lane(const command::Call& call, resp::Protocol protocol);

}  // namespace nearside::proxy
