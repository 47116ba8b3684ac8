#include "nearside/commands/connection_commands.hpp"

#include <absl/strings/str_replace.h>

#include "nearside/base/text.hpp"
#include "nearside/cluster/cluster_routing.hpp"
#include "nearside/cluster/node_commands.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Call;
using command::Kind;

bool asks_for_own_section(const Call& info) {
  return std::ranges::any_of(info.args,
                             [](std::string_view arg) { return is_word(arg, "nearside"); });
}

}  // namespace

ConnectionCommands::ConnectionCommands(Router& router, Clients& clients,
                                       upstream::Identities& identities,
                                       std::function<std::string()> own_info)
    : router_(router),
      forwarder_(router.forwarder()),
      settings_(router.settings()),
      topology_(router.topology()),
      clients_(clients),
      identities_(identities),
      own_info_(std::move(own_info)) {}

ConnectionCommands::Function ConnectionCommands::function_for(const Call& call) const {
  using Self = ConnectionCommands;
  const bool on_cluster = topology_.is_cluster();
  switch (call.kind) {
    case Kind::auth: return &Self::run_auth;
    case Kind::hello: return &Self::run_hello;
    case Kind::select: return &Self::run_select;
    case Kind::reset: return &Self::run_reset;
    case Kind::quit: return &Self::run_quit;
    case Kind::urgent: return on_cluster ? &Self::run_unchanged : &Self::run_urgent;
    case Kind::info: return on_cluster || asks_for_own_section(call) ? &Self::run_info : nullptr;
    case Kind::cluster: return on_cluster ? &Self::run_about_cluster : nullptr;
    case Kind::monitor:
    case Kind::wait:
    case Kind::tunnel: return &Self::run_unchanged;
    case Kind::client_id: return &Self::run_client_id;
    case Kind::client_info: return &Self::run_client_info;
    case Kind::client_list: return &Self::run_client_list;
    case Kind::client_kill: return &Self::run_client_kill;
    case Kind::client_unblock: return &Self::run_client_unblock;
    case Kind::client_getname: return &Self::run_client_getname;
    case Kind::client_setname: return &Self::run_client_setname;
    case Kind::client_setinfo: return &Self::run_client_setinfo;
    case Kind::client_reply: return &Self::run_client_reply;
    case Kind::client_hint:
    case Kind::client_no_touch: return &Self::run_client_hint;
    case Kind::client_capa: return &Self::run_client_capa;
    case Kind::client_refused: return &Self::run_client_refused;
    case Kind::client_tracking: return &Self::run_client_tracking;
    case Kind::client_redirect: return &Self::run_client_redirect;
    default: return nullptr;
  }
}

// For a command that only needs to wait for the client's earlier ones.
Step ConnectionCommands::run_unchanged(Client& client, const Call& call) {
  return router_.route(client, call);
}

Step ConnectionCommands::run_about_cluster(Client& client, const Call& call) {
  return run_cluster(router_, client, call);
}

Step ConnectionCommands::run_urgent(Client& client, const Call& call) {
  return forwarder_.send_control(client, {.request = std::string(call.bytes), .is_urgent = true});
}

Step ConnectionCommands::run_info(Client& client, const Call& call) {
  const auto finish = [this, &client, own_section = asks_for_own_section(call)](std::string text,
                                                                                Buffer& out) {
    // Libraries in cluster mode look for cluster_enabled:1, which stays. Others look at the mode.
    absl::StrReplaceAll({{"_mode:cluster\r", "_mode:standalone\r"}}, &text);
    if (own_section) text += (text.empty() ? "# Nearside\r\n" : "\r\n# Nearside\r\n") + own_info_();
    resp::write_text(out, text, client.session().protocol());
  };
  if (topology_.is_cluster()) return ask_all_for_info(router_, client, call, finish);
  return forwarder_.send_control(
      client, {std::string(call.bytes), [finish](std::string_view reply, Buffer& out) {
                 finish(std::string(resp::text_of(reply)), out);
               }});
}

}  // namespace nearside::core
