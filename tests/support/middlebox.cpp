#include "support/middlebox.hpp"

namespace nearside::test {

using sim::Link;

void Middlebox::stall_after(std::size_t bytes) {
  stall_after_ = bytes;
  for (Link* link : std::exchange(stalled_, {})) link->stall(Link::callee, sim::now());
}

void Middlebox::notice(Passage& passage) {
  Link& link = *passage.link;
  link.weather.latency = sim::Weather().latency + delay_ / 2;
  if (sim::now() - passage.moved > forget_after_) {
    for (const Link::Side side : {Link::caller, Link::callee}) link.stall(side, never);
  }
  if (passage.received > stall_after_ && std::ranges::count(stalled_, &link) == 0) {
    const std::size_t arrived = passage.received - link.on_its_way(Link::callee).size();
    link.deliver(Link::callee, stall_after_ - std::min(stall_after_, arrived));
    stalled_.emplace_back(&link)->stall(Link::callee, never);
  }
}

}  // namespace nearside::test
