// Asks Redis about a command that has no row in the table, such as a module's or a newer server's.
#pragma once

#include <map>

#include "nearside/client/client.hpp"
#include "nearside/command/call.hpp"
#include "nearside/command/description.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::core {

class LearnedCommands {
 public:
  explicit LearnedCommands(upstream::Topology& topology) : topology_(topology) {}

  // Fills in what is known of the call. False if the client must first wait for Redis to say.
  bool refine(Client& client, command::Call& call);

 private:
  struct Known {
    command::Description description;  // empty if Redis did not describe it
    std::uint32_t asked_as = 0;        // an identity's ID
    Time good_until = long_ago;
    bool is_being_asked = false;
    net::WaitList waiting;
  };

  void ask(Client& client, const std::string& name, Known& known);

  upstream::Topology& topology_;
  std::map<std::string, Known> by_name_;
};

}  // namespace nearside::core
