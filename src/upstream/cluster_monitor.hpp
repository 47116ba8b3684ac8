// Follows a Cluster. The slot map comes from one node at a time. But only a slot's owner knows that
// it has begun to move, and from then on it does not announce keys that are created in that slot.
// So each primary is also asked for its own slots.
//
// Both answers grow with the Cluster. While a primary is in use it is therefore only asked for
// CLUSTER INFO, and for its slots if that has changed, if reads rely on a key's absence, and every
// few seconds. A quiet one is asked nothing until it is needed.
#pragma once

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/slot_watch.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class ClusterMonitor final : public Monitor {
 public:
  explicit ClusterMonitor(Topology& topology);

  void refresh(Node* ask) override;
  void offer_login(const Login& login) override;

  Recheck recheck(Node& node) override;
  void start_slot_watch(Node& node) override;

 private:
  struct Watch {
    Watch(Node& node, const Login& login) : connection(node, login) {}

    Connection connection;
    std::string summary;  // the lines of CLUSTER INFO that follow the layout
    Time asked = long_ago;
    Time summary_asked = long_ago;
    Time slots_asked = long_ago;
    bool is_refused = false;
  };

  void watch(Node& node, Time now);
  void ask_for_summary(Node& node);
  Duration watch_interval() const;
  void on_tick();
  void ask_for_map();
  Node* next_to_ask();
  void on_map(Node& node, const Query::Replies& replies, Time sent);
  void ask_for_own_slots(Node& node);
  Watch& watch_of(Node& node);

  Topology& topology_;
  // With no login in the URL, that of a client is borrowed.
  std::optional<Login> login_;
  bool login_works_ = false;
  std::map<Node*, Watch, ById> watches_;
  std::map<Node*, SlotWatch, ById> slot_watches_;
  std::optional<Login> offered_;

  std::weak_ptr<Node> suggested_;
  std::size_t turn_ = 0;
  Time map_asked_ = long_ago;
  Time map_known_ = long_ago;  // answers to earlier questions are out of date
  Duration map_interval_{};    // while all is calm
  std::int64_t epoch_ = 0;
  Time epoch_seen_ = long_ago;
  net::Timer tick_;
  net::Timer refresh_;
};

}  // namespace nearside::upstream
