// Which servers hold the data, as a Cluster or a sentinel tells it. No I/O.
#pragma once

#include <bitset>
#include <optional>
#include <vector>

#include "nearside/upstream/slot.hpp"

namespace nearside::upstream {

struct SlotRange {
  Slot first = 0;
  Slot last = slot_count - 1;
  config::Address primary;
  std::vector<config::Address> replicas = {};
};

using Layout = std::vector<SlotRange>;

// A node may leave out its peers' host, which is then `asked`'s.
std::optional<Layout> parse_cluster_slots(std::string_view reply, const config::Address& asked);

// From CLUSTER NODES: the slots that the replying node owns and is not moving away.
std::bitset<slot_count> parse_settled_slots(std::string_view nodes);

// From SENTINEL REPLICAS: those that are up and in step with their primary.
std::vector<config::Address> parse_sentinel_replicas(std::string_view reply);

// From SENTINEL GET-MASTER-ADDR-BY-NAME.
std::optional<config::Address> parse_sentinel_primary(std::string_view reply);

}  // namespace nearside::upstream
