// Stands between Nearside and a real Redis, to force an ordering or a fault.
#pragma once

#include "support/waypoint.hpp"

namespace nearside::test {

class Relay : public Waypoint {
 public:
  using Waypoint::Waypoint;

  // Keeps back all that Redis sends on lanes, as a slow or silently dead link would. Lanes that
  // connect later are let through.
  void hold_lanes();
  void hold_feeds();     // the same for the bloom filter's feeds
  void hold_requests();  // and for all that Nearside sends, as when packets are lost
  void release();
  void cut_lanes();
  // Lets a held connection's bytes through as far as this text, and cuts it there. False if no
  // connection holds the text yet.
  bool cut_after(const std::string& text);

  std::string sent_on_lanes();  // by Nearside, so far
  std::string held();

 private:
  static bool is_lane(const Passage& passage);
  void hold(sim::Link::Side side, bool (*is_meant)(const Passage& passage));

  std::vector<sim::Link*> held_;
  sim::Link::Side held_side_ = sim::Link::callee;
};

struct RelayedStack {
  explicit RelayedStack(const Strings& settings = {})
      : relay(redis.port()), nearside(relay.url(), settings), client(nearside.connect()) {}

  Redis redis;
  Relay relay;
  Nearside nearside;
  Conn client;
};

}  // namespace nearside::test
