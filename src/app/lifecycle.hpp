// When the process is ready, and how it stops.
#pragma once

#include "nearside/durable/service.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/warming.hpp"

namespace nearside::app {

class Lifecycle {
 public:
  // `hand_over` stops accepting on the sockets that outlive the process, and says if there were
  // any.
  Lifecycle(core::Proxy& proxy, const refill::Warming& warming, durable::Service& stored,
            std::function<bool()> hand_over);

  // Empty from when Redis has been reached and warming is done, whatever becomes of Redis later:
  // all pods share it, so taking this one out of service would help nobody.
  std::string why_not_ready();

  // Serves on until the clients have left and queued writes are in Redis, or shutdown.grace ends. A
  // second call stops at once.
  void begin_shutdown();

 private:
  void on_tick();
  void finish(Time now);

  core::Proxy& proxy_;
  const refill::Warming& warming_;
  durable::Service& stored_;
  std::function<bool()> hand_over_;
  bool is_handed_over_ = false;
  bool was_ready_ = false;
  Time deadline_ = never;
  net::Timer timer_;
};

}  // namespace nearside::app
