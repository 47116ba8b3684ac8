// Follows a primary through its sentinels. All of them are asked, and the answer with the highest
// configuration epoch wins, since after a failover some still name the old primary for a while.
#pragma once

#include <list>

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class SentinelMonitor final : public Monitor {
 public:
  explicit SentinelMonitor(Topology& topology);
  ~SentinelMonitor() override;

  void refresh(Node* ask) override;
  void on_disowned(Node& node) override;

 private:
  class Sentinel;

  void on_poll();
  void ask_all();
  void decide();
  void on_event(std::string_view channel, std::string_view message);
  void begin_hold();
  void end_hold();

  Topology& topology_;
  std::list<Sentinel> sentinels_;
  std::optional<config::Address> primary_;
  bool is_wanted_ = false;         // a refresh
  bool was_failing_over_ = false;  // by the sentinels' answers
  Time asked_ = long_ago;
  Time first_answer_ = never;
  net::Task closer_;
  net::Timer poll_;
  net::Timer decision_;  // decisions close connections, so they are never made inside a callback
  net::Timer hold_;      // runs while a failover is under way
};

}  // namespace nearside::upstream
