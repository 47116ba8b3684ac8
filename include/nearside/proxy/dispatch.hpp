// Chooses each command's way: the cache, a lane, a dedicated connection, or code of its own.
#pragma once

#include <optional>

#include "nearside/command/call.hpp"
#include "nearside/config/rules.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

struct ReadOptions {
  bool fresh = false;                  // always ask the primary
  std::optional<Duration> stale = {};  // in place of the rule's stale_if_error
};

Step dispatch(Client& client, const command::Call& call);

// For a command that needs no code of its own.
Step route(Client& client, const command::Call& call, const ReadOptions& options = {});

// As route(), but `then` gets the reply. It waits for the client's earlier commands.
Step route_then(Client& client, const command::Call& call, Sequel::Then then);
Step run_then(Client& client, const std::function<Step()>& run, Sequel::Then then);

// For an added command that writes to Redis. Nothing means "go ahead"; otherwise the client must
// wait, or has been answered.
std::optional<Step> await_writable(Client& client, const command::Call& call);

// How many commands an idle client's transaction holds, if it is in one.
std::optional<std::size_t> queued_commands(const Client& client);

// Notes a command of the client's transaction for when that has run.
void note_queued(Client& client, FollowUps::Command command);

// As route(), with the TTLs that the rules give a write.
Step route_with_ttls(Client& client, const command::Call& call);

bool any_rule(const Proxy& proxy, const command::Keys& keys, bool (config::Rule::*has)() const);

// Whether the command goes to Proxy::run_under_policy.
bool is_under_policy(const Proxy& proxy, const command::Call& call);

// Waits until it is known where commands go, or answers with why that cannot be found out. With
// `vital` the client is then closed.
Step await_topology(Client& client, bool vital);

}  // namespace nearside::proxy
