#include "health.hpp"

#include <fmt/format.h>

#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/store/disk_tier.hpp"
#include "nearside/upstream/slot_watch.hpp"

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

// Who gets no hits, and why. Each reason is given once.
std::string format_uncached(core::Proxy& proxy) {
  std::map<std::string, std::size_t> clients;
  for (const core::Client* client : proxy.clients().all()) {
    if (core::DedicatedConnection* pinned = core::connections_of(*client).pinned()) {
      if (const std::string_view why = pinned->state().lasting_reason(); !why.empty())
        ++clients[std::string(why)];
    }
  }
  std::set<std::string> reasons;
  proxy.identities().for_each([&](const upstream::Identity& identity) {
    for (const upstream::Lane* lane : identity.lanes()) {
      if (!lane->caches()) reasons.insert(lane->uncached_reason());
      if (const upstream::SlotWatch* watch = lane->node().slot_watch;
          watch != nullptr && !watch->refusal().empty())
        reasons.insert(watch->refusal());
      const bool is_doubted = lane->connection().is_open() && !lane->is_unrestricted();
      if (proxy.filters().is_on() && is_doubted)
        reasons.insert(
            fmt::format("the bloom filter does not answer user '{}', whom ACL GETUSER does not "
                        "show to have +@all",
                        printable(identity.user())));
    }
  });
  for (const auto& [why, count] : clients) reasons.insert(fmt::format("{} clients {}", count, why));

  std::string lines;
  std::size_t listed = 0;
  for (const std::string& reason : reasons)
    lines += fmt::format("uncached{}:{}\r\n", listed++, reason);
  return lines;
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
  if (std::ranges::any_of(proxy.figures(), &Figure::is_ringing)) status = "degraded";
  if (primaries_up == 0 || !topology.is_ready()) status = "down";
  const std::string_view bloom = !proxy.filters().is_on()     ? "off"
                                 : proxy.filters().is_ready() ? "ok"
                                                              : "building";
  return fmt::format("status:{}\r\ntopology:{}\r\n{}mode:{}\r\ntier_memory:ok\r\ntier_bloom:{}\r\n",
                     status, name_of(topology.mode()), nodes + format_uncached(proxy),
                     name_of(proxy.settings().rules.mode_limit()), bloom);
}

}  // namespace nearside::admin
