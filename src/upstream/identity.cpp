#include "nearside/upstream/identity.hpp"

#include <atomic>

namespace nearside::upstream {
namespace {

std::uint32_t next_id() {
  static std::atomic<std::uint32_t> last = 0;
  return ++last;
}

}  // namespace

Identity::Identity(Node& node, LaneEvents& events, std::optional<config::Credentials> credentials,
                   bool configured)
    : id_(next_id()), events_(events), control_(node, {std::move(credentials), configured}) {}

Login Identity::login(Role role, int database, resp::Protocol protocol) const {
  Login login = control_.login();
  login.role = role;
  login.database = database;
  login.protocol = protocol;
  return login;
}

Lane& Identity::lane(int database) {
  const auto found = lanes_.find(database);
  if (found != lanes_.end()) return found->second;
  return lanes_
      .try_emplace(database, control_.node(), login(Role::lane, database, resp::Protocol::resp3),
                   next_id(), events_)
      .first->second;
}

void Identity::doubt_access() {
  for (auto& [database, lane] : lanes_) lane.doubt_access();
}

void Identity::close(const std::string& cause) {
  control_.close(cause);
  for (auto& [database, lane] : lanes_) {
    lane.close(cause);
  }
}

}  // namespace nearside::upstream
