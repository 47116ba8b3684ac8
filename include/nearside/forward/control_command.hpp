// Commands about a client's own connection must not reach a shared one. But Redis should still say
// whether the client may run them, and find fault with them in its own words. So Nearside sends a
// harmless form of the command, and if that succeeds, acts and answers for the client.
#pragma once

#include <functional>

#include "nearside/client/client.hpp"
#include "nearside/command/call.hpp"

namespace nearside::core {

// Acts on Redis's reply, and writes the client's. In a transaction it runs at EXEC.
using Finisher = std::function<void(std::string_view reply, Buffer& out)>;

struct ControlCommand {
  std::string request;
  Finisher finish = {};  // not called for an error; if empty, the reply is passed on

  std::optional<config::Credentials> login =
      {};  // it tries these, and not as the client's present user
  std::shared_ptr<upstream::Node> node = {};  // if it matters which
  bool needs_dedicated = false;               // the state is to be real, in Redis
  bool always_answered = false;               // even under CLIENT REPLY OFF
  // If it does not reach Redis, the client is closed: what it sent next would run as another user,
  // or in another database.
  bool close_on_failure = false;
  bool checks_login_only = false;  // any outcome but NOAUTH counts as success
  bool is_repeatable = false;      // Redis's last reply to it may stand in for a new one
  bool is_urgent = false;          // it is sent even to a node that is taken to be down
};

// Writes the client's reply to a control command that Redis has answered.
void finish_control(const ControlCommand& control, std::string_view reply, Buffer& out);

// Only a lane notices when Redis gets a password. One must be open while anyone uses it without.
void watch_anonymous_access(Client& client, upstream::Node& node);

}  // namespace nearside::core
