// When the process is ready, and how it stops.
#pragma once

#include "nearside/durable/service.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/warming.hpp"

namespace nearside::app {

class Lifecycle {
 public:
  Lifecycle(core::Proxy& proxy, const refill::Warming& warming, durable::Service& stored);

  // Empty from when Redis has been reached and warming is done, whatever becomes of Redis later:
  // all pods share it, so taking this one out of service would help nobody.
  std::string why_not_ready();

  // Serves on until the clients have left and queued writes are in Redis, or shutdown.grace ends. A
  // second call stops at once.
  void begin_shutdown();

 private:
  void on_tick();

  core::Proxy& proxy_;
  const refill::Warming& warming_;
  durable::Service& stored_;
  bool was_ready_ = false;
  Time deadline_ = never;
  net::Timer timer_;
};

}  // namespace nearside::app
