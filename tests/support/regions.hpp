// Regions with a Redis each, and what every broker between them must do.
#pragma once

#include <list>

#include "support/servers.hpp"

namespace nearside::test {

struct Region {
  Region(const std::string& name, const std::string& broker, Strings more = {});

  void start_sidecar();
  void await_broker() const;
  long long stat(const std::string& name) const;  // of all sidecars together
  bool loses(const std::string& key);             // eventually

  Redis redis;
  Strings settings;
  std::list<Nearside> sidecars;
};

struct BrokerControls {
  std::string url;
  std::function<void(const std::string& message)> publish;
  std::function<void()> stop;
  std::function<void()> start;
};

// Who in a region applies a message.
enum class Appliers : std::uint8_t {
  every_sidecar,
  one_sidecar,
  one_sidecar_but_again_after_a_rebalance,
};

void check_carries_invalidations(const BrokerControls& broker, Appliers who);
void check_outage(const BrokerControls& broker);
void check_catches_up(const BrokerControls& broker);

// An invalidation in a region with these settings, and its reply.
std::string try_broker(const std::string& url, const Strings& settings = {});

}  // namespace nearside::test
