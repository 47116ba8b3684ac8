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

void check_carries_invalidations(const BrokerControls& broker, bool once_for_each_region);
void check_outage(const BrokerControls& broker);
void check_catches_up(const BrokerControls& broker);

// An invalidation in a region with these settings, and its reply.
std::string try_broker(const std::string& url, const Strings& settings = {});

}  // namespace nearside::test
