// Shows the proxy to the outside: the admin port's probes, metrics and status page, StatsD and
// OTLP.
#pragma once

#include <functional>
#include <memory>
#include <string>

namespace nearside::core {
class Proxy;
}

namespace nearside::telemetry {

class Service {
 public:
  // `why_not_ready` is empty when /readyz is to pass. Throws if `admin` is set and cannot be bound.
  Service(core::Proxy& proxy, std::function<std::string()> why_not_ready);
  ~Service();

  void start_exporters();  // again, when their settings have changed

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace nearside::telemetry
