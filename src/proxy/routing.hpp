// Takes a command to the node that it is for, and holds it back where it must wait.
#pragma once

#include "errand.hpp"

namespace nearside::proxy {

// Redis can be set to close a connection that sends this much at once. It must not be a shared one.
inline constexpr std::size_t largest_on_lane = 1000 << 10;

struct Way {
  upstream::Lane& lane;
  const Target& target;
  bool is_replica;

  // If a replica fails, the read goes to the primary, where later writes would already have run.
  Order order_of_reads() const { return is_replica ? Order::bars_writes : Order::free; }
};

// Whether a shared lane can carry the command for a client of this protocol.
bool fits_lane(const command::Call& call, resp::Protocol protocol);

Step send_to(Client& client, const command::Call& call, const Target& target,
             const ReadOptions& options);

upstream::Node& node_for(const Client& client, const Target& target);

// The lane for a read of these keys, which share a slot.
Way way_for_read(Client& client, const command::Keys& keys, const Target& target);

// Whether the client's earlier commands let it start one with a key, on a lane.
bool may_take_lane(Client& client, upstream::Slot slot, bool reads);

// The last check before something is sent. Nothing means "go ahead"; otherwise the client must
// wait, or has been answered because the node is known to be down.
std::optional<Step> admit(Client& client, upstream::Connection& connection,
                          const command::Call& call, const ReadOptions& options = {});

// With `vital` the client is then closed, since its next commands count on this one.
Step fail_now(Client& client, const upstream::Failure& failure, bool vital);

}  // namespace nearside::proxy
