// Follows a failover behind one address: a host name, a Service or a load balancer that comes to
// lead to a new primary, while the old one keeps its connections.
#pragma once

#include "nearside/connection/connection.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class AddressMonitor final : public Monitor {
 public:
  AddressMonitor(Topology& topology, Node& node);

  void refresh(Node* /*ask*/) override {}
  void offer_login(const Login& login) override;
  void on_role(Node& node, bool is_replica) override;
  void on_read_only(Node& node) override;
  bool is_looking() const override { return is_looking_; }

 private:
  void look();
  void decide();

  Topology& topology_;
  Node& node_;
  Login login_;
  std::unique_ptr<Connection> connection_;
  bool wants_primary_ = false;     // it has been one, or somebody has tried to write
  bool has_seen_replica_ = false;  // on the connections that are open now
  bool is_looking_ = false;
  Time looked_ = long_ago;
  net::Task progress_;
  net::Timer deadline_;
};

}  // namespace nearside::upstream
