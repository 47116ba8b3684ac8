// Commands about a client's own connection must not reach a shared one. But Redis should still say
// whether the client may run them, and find fault with them in its own words. So Nearside sends a
// harmless form of the command, and if that succeeds, acts and answers for the client.
#pragma once

#include <functional>

#include "nearside/command/call.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

// Acts on Redis's reply, and writes the client's. In a transaction it runs at EXEC.
using Finisher = std::function<void(std::string_view reply, Buffer& out)>;

struct Probe {
  std::string request;
  Finisher finish = {};  // not called for an error; if empty, the reply is passed on

  std::shared_ptr<upstream::Identity> login = {};  // tries this login, not the client's present one
  std::shared_ptr<upstream::Node> node = {};       // if it matters which
  bool needs_link = false;                         // the state is to be real, in Redis
  bool always_answered = false;                    // even under CLIENT REPLY OFF
  // If it does not reach Redis, the client is closed: what it sent next would run as another user,
  // or in another database.
  bool vital = false;
  bool checks_login_only = false;  // any outcome but NOAUTH counts as success
};

// The client must be idle.
Step send_probe(Client& client, Probe probe);

// Writes the client's reply to a probe that Redis has answered.
void finish_probe(const Probe& probe, std::string_view reply, Buffer& out);

// Only a lane notices when Redis gets a password. One must be open while anyone uses it without.
void watch_anonymous_access(Client& client, upstream::Node& node);

}  // namespace nearside::proxy
