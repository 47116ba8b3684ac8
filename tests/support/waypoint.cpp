#include "support/waypoint.hpp"

namespace nearside::test {

Waypoint::Waypoint(int redis_port) : outer_on_link_(sim::world().network().on_link) {
  point_at(redis_port);
  sim::world().network().on_link = [this](sim::Link& link) {
    if (outer_on_link_) outer_on_link_(link);
    if (link.end(sim::Link::callee).address() != address_) return;
    Passage& passage = passages.emplace_back(Passage{link.shared_from_this()});
    link.tap = [this, &passage](sim::Link::Side from, std::span<char> bytes) {
      if (from == sim::Link::caller) passage.sent.append(bytes.data(), bytes.size());
      if (from == sim::Link::callee) passage.received += bytes.size();
      notice(passage);
      passage.moved = sim::now();
    };
  };
}

Waypoint::~Waypoint() {
  sim::Network& network = sim::World::current()->network();
  network.on_link = outer_on_link_;
  network.aliases.erase(address_);
  for (const Passage& passage : passages) passage.link->tap = nullptr;
}

void Waypoint::point_at(int redis_port) const {
  sim::world().network().aliases[address_] = loopback(redis_port);
}

}  // namespace nearside::test
