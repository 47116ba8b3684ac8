// Finds out how long a connection may stand idle.
//
// Something in between may forget an idle connection without a word, and Redis may close it. So
// idle connections are pinged every two seconds at first. Meanwhile one more is left alone for
// longer. If it still works then, the others are left alone for nearly as long.
#pragma once

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class IdleProbe {
 public:
  explicit IdleProbe(Topology& topology);

 private:
  void start_trial();
  void end_idling();
  void end_trial();

  Topology& topology_;
  std::optional<Node> node_;  // its own, so that a failed trial says nothing about the real one
  std::optional<Connection> connection_;
  Duration span_{};
  bool has_survived_ = false;
  net::Task topology_watcher_;
  net::Timer start_;
  net::Timer idling_;
  net::Timer end_;
};

}  // namespace nearside::upstream
