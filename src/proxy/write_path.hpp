// Sends a write, or any other command that the cache has no part in, down a lane.
#pragma once

#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

// True if the client must wait. It is woken when the connection has moved on.
inline bool wait_if_congested(Client& client, upstream::Connection& connection) {
  if (!connection.is_congested()) return false;
  connection.wait_for_progress(client.task());
  return true;
}

void forward(Client& client, upstream::Lane& lane, const command::Call& call);

}  // namespace nearside::proxy
