// An address in the simulated world that leads to a Redis, and sees the links that come through it.
#pragma once

#include <list>

#include "simulator/network.hpp"
#include "support/servers.hpp"

namespace nearside::test {

class Waypoint {
 public:
  explicit Waypoint(int redis_port);
  Waypoint(const Waypoint&) = delete;
  Waypoint& operator=(const Waypoint&) = delete;
  virtual ~Waypoint();

  std::string url() const { return "redis://" + address_.to_string(); }
  void point_at(int redis_port) const;  // for new connections
  std::size_t accepted() const { return passages.size(); }

 protected:
  struct Passage {
    std::shared_ptr<sim::Link> link;
    std::string sent = {};  // to Redis
    std::size_t received = 0;
    Time moved = sim::now();  // before the bytes in hand
  };

  virtual void notice(Passage& /*passage*/) {}  // that bytes have set out, either way

  std::list<Passage> passages;

 private:
  config::Address address_ = loopback(free_port());
  std::function<void(sim::Link&)> outer_on_link_;
};

}  // namespace nearside::test
