// What Redis would remember about a client's connection.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/command/spec.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::upstream {
class Identity;
}

namespace nearside::proxy {

// The commands between MULTI and EXEC, in front of a Cluster.
struct ClusterTransaction {
  upstream::Slot slot = upstream::no_slot;
  std::string bytes = {};
  std::vector<resp::Shape> shapes = {};
  command::Flags flags = 0;
  bool is_doomed = false;
};

// The commands in a transaction that are to be followed up when it has run, and the SELECTs that
// decide their databases.
struct FollowUps {
  struct Command {
    std::size_t place;
    std::optional<int> selects = {};
    std::vector<std::string> keys = {};
    bool gives_values = false;  // of those keys, to be opened; otherwise it deletes them
  };

  int first_database;
  std::vector<Command> commands = {};
  std::size_t bytes = 0;
};

struct Session {
  std::shared_ptr<upstream::Identity> identity;
  int database = 0;
  resp::Protocol protocol = resp::Protocol::resp2;
  bool admitted = true;  // false until the client has given auth.password

  bool replies_off = false;  // CLIENT REPLY
  bool skip_reply = false;

  std::int64_t redirect = 0;  // CLIENT TRACKING's target, if it is a client of this process
  std::string_view last_command = "NULL";
  std::string name = {};
  std::string library_name = {};
  std::string library_version = {};

  std::unique_ptr<ClusterTransaction> transaction = {};
  std::unique_ptr<FollowUps> follow_ups = {};
  upstream::Slot watched = upstream::no_slot;
  Time watched_since = long_ago;

  bool is_muted() const { return replies_off || skip_reply; }
};

}  // namespace nearside::proxy
