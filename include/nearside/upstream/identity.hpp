// One login to Redis, with the connections that all clients who use that login share.
#pragma once

#include <map>
#include <memory>

#include "nearside/upstream/lane.hpp"

namespace nearside::upstream {

class Identity {
 public:
  Identity(Node& node, LaneEvents& events, std::optional<config::Credentials> credentials,
           bool configured);

  std::uint32_t id() const { return id_; }
  Login login(Role role, int database, resp::Protocol protocol) const;
  std::string user() const { return control_.login().user(); }
  bool is_anonymous() const { return !control_.login().credentials; }

  // Redis must have accepted the database number.
  Lane& lane(int database);
  const std::map<int, Lane>& lanes() const { return lanes_; }

  // Carries logins and other questions about a connection, so that they pass a stalled lane.
  Connection& control() { return control_; }

  void doubt_access();
  void close(const std::string& cause);

 private:
  std::uint32_t id_;
  LaneEvents& events_;
  Connection control_;
  std::map<int, Lane> lanes_;
};

}  // namespace nearside::upstream
