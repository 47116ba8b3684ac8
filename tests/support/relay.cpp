#include "support/relay.hpp"

namespace nearside::test {

using sim::Link;

bool Relay::is_lane(const Passage& passage) {
  return count_of(passage.sent.substr(0, 400), "TRACKING") > 0;
}

void Relay::hold(Link::Side side, bool (*is_meant)(const Passage& passage)) {
  release();
  held_side_ = side;
  for (const Passage& passage : passages) {
    if (is_meant(passage)) held_.emplace_back(passage.link.get())->stall(side, never);
  }
}

void Relay::hold_lanes() {
  hold(Link::callee, is_lane);
}

void Relay::hold_feeds() {
  hold(Link::callee, [](const Passage& passage) { return count_of(passage.sent, "BCAST") > 0; });
}

void Relay::hold_requests() {
  hold(Link::caller, [](const Passage& /*any*/) { return true; });
}

void Relay::release() {
  for (Link* link : std::exchange(held_, {})) link->stall(held_side_, sim::now());
}

void Relay::cut_lanes() {
  for (const Passage& passage : passages) {
    if (is_lane(passage)) passage.link->reset();
  }
}

bool Relay::cut_after(const std::string& text) {
  for (Link* link : held_) {
    const std::size_t place = link->on_its_way(Link::callee).find(text);
    if (place == std::string::npos) continue;
    link->deliver(Link::callee, place + text.size());
    link->reset();
    return true;
  }
  return false;
}

std::string Relay::sent_on_lanes() {
  std::string all;
  for (const Passage& passage : passages) all += is_lane(passage) ? passage.sent : "";
  return all;
}

std::string Relay::held() {
  std::string all;
  for (const Link* link : held_) all += link->on_its_way(held_side_);
  return all;
}

}  // namespace nearside::test
