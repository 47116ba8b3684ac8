// Follows a Cluster. It asks one node at a time for the slot map, and every primary for the slots
// that it has itself: only the owner knows that a slot has begun to move, and from then on it does
// not announce keys that are created in that slot.
#pragma once

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class ClusterMonitor final : public Monitor {
 public:
  explicit ClusterMonitor(Topology& topology);

  void refresh(Node* ask) override;
  void offer_login(const Login& login) override;

 private:
  void on_tick();
  void ask_for_map();
  Node* next_to_ask();
  void on_map(Node& node, const Query::Replies& replies, Time sent);
  void ask_for_own_slots(Node& node);
  Connection& connection_to(Node& node);

  Topology& topology_;
  // With no login in the URL, that of a client is borrowed.
  std::optional<Login> login_;
  bool login_works_ = false;
  std::map<Node*, Connection> connections_;
  std::optional<Login> offered_;

  std::weak_ptr<Node> suggested_;
  std::size_t turn_ = 0;
  Time map_asked_ = long_ago;
  Time map_known_ = long_ago;  // answers to earlier questions are out of date
  Time own_slots_asked_ = long_ago;
  std::int64_t epoch_ = 0;
  Time epoch_seen_ = long_ago;
  net::Timer tick_;
  net::Timer refresh_;
};

}  // namespace nearside::upstream
