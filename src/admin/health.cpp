#include "health.hpp"

#include <fmt/format.h>

#include "nearside/store/disk_tier.hpp"

namespace nearside::admin {
namespace {

using upstream::Node;
using upstream::Topology;

std::string_view name_of(Topology::Mode mode) {
  switch (mode) {
    case Topology::Mode::standalone: return "standalone";
    case Topology::Mode::sentinel: return "sentinel";
    case Topology::Mode::cluster: return "cluster";
    case Topology::Mode::unknown: break;
  }
  return "unknown";
}

}  // namespace

std::string format_health(core::Proxy& proxy) {
  const Topology& topology = proxy.topology();
  std::string nodes;
  std::size_t listed = 0;
  std::size_t primaries_up = 0;
  for (const Node* node : topology.nodes()) {
    if (node->part == Node::Part::spare) continue;
    const bool is_primary = node->part == Node::Part::primary;
    const std::string_view state = node->state_name();
    if (is_primary && (state == "up" || state == "unknown")) ++primaries_up;
    nodes += fmt::format("node{}:address={},role={},state={},breaker={},round_trip_us={}", listed++,
                         node->name(), node->role_name(), state, node->breaker().state_name(),
                         std::chrono::ceil<std::chrono::microseconds>(node->round_trip()).count());
    nodes += state == "down" ? ",error=" + node->last_error() + "\r\n" : "\r\n";
  }
  std::string_view status = primaries_up == topology.primaries().size() ? "ok" : "degraded";
  if (topology.lacks_primary() && !proxy.settings().upstream.read_only) status = "degraded";
  if (primaries_up == 0 || !topology.is_ready()) status = "down";
  const std::string_view bloom = !proxy.filters().is_on()     ? "off"
                                 : proxy.filters().is_ready() ? "ok"
                                                              : "building";
  return fmt::format("status:{}\r\ntopology:{}\r\n{}tier_memory:ok\r\ntier_bloom:{}\r\n", status,
                     name_of(topology.mode()), nodes, bloom);
}

}  // namespace nearside::admin
