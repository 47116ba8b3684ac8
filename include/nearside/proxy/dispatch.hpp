// Chooses each command's way: the cache, a lane, a dedicated connection, or code of its own.
#pragma once

#include <optional>

#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

struct ReadOptions {
  bool fresh = false;                  // always ask the primary
  std::optional<Duration> stale = {};  // in place of the rule's stale_if_error
};

Step dispatch(Client& client, const command::Call& call);

// For a command that needs no code of its own.
Step route(Client& client, const command::Call& call, const ReadOptions& options = {});

// Waits until it is known where commands go, or answers with why that cannot be found out. With
// `vital` the client is then closed.
Step await_topology(Client& client, bool vital);

}  // namespace nearside::proxy
