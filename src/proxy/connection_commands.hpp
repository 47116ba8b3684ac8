// The commands that concern a client's own connection, or the other clients of this process.
// Each needs an idle client.
#pragma once

#include "nearside/proxy/probe.hpp"

namespace nearside::proxy {

// login_commands.cpp
Step run_auth(Client& client, const command::Call& call);
Step run_hello(Client& client, const command::Call& call);

// session_commands.cpp
Step run_select(Client& client, const command::Call& call);
Step run_reset(Client& client, const command::Call& call);
Step run_quit(Client& client, const command::Call& call);
Step run_urgent(Client& client, const command::Call& call);
bool asks_for_own_section(const command::Call& info);
Step run_info(Client& client, const command::Call& call);
Step run_client_id(Client& client, const command::Call& call);
Step run_client_getname(Client& client, const command::Call& call);
Step run_client_setname(Client& client, const command::Call& call);
Step run_client_setinfo(Client& client, const command::Call& call);
Step run_client_reply(Client& client, const command::Call& call);
bool is_valid_name(std::string_view name);

// peer_commands.cpp
Step run_client_info(Client& client, const command::Call& call);
Step run_client_list(Client& client, const command::Call& call);
Step run_client_kill(Client& client, const command::Call& call);
Step run_client_unblock(Client& client, const command::Call& call);

// tracking_commands.cpp
Step run_client_tracking(Client& client, const command::Call& call);
Step run_client_redirect(Client& client, const command::Call& call);

}  // namespace nearside::proxy
