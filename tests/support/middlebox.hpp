// Stands between its clients and a real Redis, as a load balancer, a slow link or a firewall would.
#pragma once

#include "support/waypoint.hpp"

namespace nearside::test {

class Middlebox : public Waypoint {
 public:
  using Waypoint::Waypoint;

  // A connection's replies stop for as long as this is set, once it has carried that many bytes of
  // them.
  void stall_after(std::size_t bytes);
  std::size_t stalled() const { return stalled_.size(); }
  // A connection on which nothing has moved for this long swallows all that follows.
  void forget_after(Duration idle) { forget_after_ = idle; }
  void delay_replies(Duration delay) { delay_ = delay; }

 private:
  void notice(Passage& passage) override;

  std::size_t stall_after_ = SIZE_MAX;
  std::vector<sim::Link*> stalled_;
  Duration forget_after_ = 1h;
  Duration delay_{};
};

}  // namespace nearside::test
