// The commands that concern a client's own connection, or the other clients of this process.
#pragma once

#include "nearside/client/clients.hpp"
#include "nearside/routing/router.hpp"

namespace nearside::core {

class ConnectionCommands {
 public:
  // It needs an idle client.
  using Function = Step (ConnectionCommands::*)(Client&, const command::Call&);

  // `own_info` gives the lines of INFO's "nearside" section.
  ConnectionCommands(Router& router, Clients& clients, upstream::Identities& identities,
                     std::function<std::string()> own_info);

  // Null for a command that needs no code of its own.
  Function function_for(const command::Call& call) const;

  // For a client whose identity is retired: has Redis check its own password again. Nothing means
  // "go ahead".
  std::optional<Step> renew_login(Client& client);

 private:
  // connection_commands.cpp
  Step run_unchanged(Client& client, const command::Call& call);
  Step run_about_cluster(Client& client, const command::Call& call);
  Step run_urgent(Client& client, const command::Call& call);
  Step run_info(Client& client, const command::Call& call);

  // login_commands.cpp
  Step run_auth(Client& client, const command::Call& call);
  Step run_hello(Client& client, const command::Call& call);
  bool check_password(Client& client, const config::Credentials& given) const;
  bool use_login(Client& client, const config::Credentials& credentials, ControlCommand& control);
  Step send_login(Client& client, ControlCommand control);
  void log_in(Client& client, const config::Credentials& credentials, bool is_accepted_by_all);
  std::optional<bool> ask_all_nodes(Client& client, const config::Credentials& credentials);

  // session_commands.cpp
  Step run_select(Client& client, const command::Call& call);
  Step run_reset(Client& client, const command::Call& call);
  Step run_quit(Client& client, const command::Call& call);
  Step run_client_id(Client& client, const command::Call& call);
  Step run_client_getname(Client& client, const command::Call& call);
  Step run_client_setname(Client& client, const command::Call& call);
  Step run_client_setinfo(Client& client, const command::Call& call);
  Step run_client_reply(Client& client, const command::Call& call);
  Step run_client_hint(Client& client, const command::Call& call);
  Step run_client_capa(Client& client, const command::Call& call);
  Step run_client_refused(Client& client, const command::Call& call);

  // peer_commands.cpp
  Step run_client_info(Client& client, const command::Call& call);
  Step run_client_list(Client& client, const command::Call& call);
  Step run_client_kill(Client& client, const command::Call& call);
  Step run_client_unblock(Client& client, const command::Call& call);

  // tracking_commands.cpp
  Step run_client_tracking(Client& client, const command::Call& call);
  Step run_client_redirect(Client& client, const command::Call& call);

  Router& router_;
  Forwarder& forwarder_;
  const config::Settings& settings_;
  const upstream::Topology& topology_;
  Clients& clients_;
  upstream::Identities& identities_;
  std::function<std::string()> own_info_;
};

bool is_valid_name(std::string_view name);

}  // namespace nearside::core
