// Commands that read or change what Nearside remembers about the calling client.
#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/commands/connection_commands.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

using command::Call;

bool is_valid_name(std::string_view name) {
  return std::ranges::all_of(name, [](char c) { return c >= '!' && c <= '~'; });
}

Step ConnectionCommands::run_select(Client& client, const Call& call) {
  const auto database = static_cast<int>(parse_integer(call.args[1]).value_or(0));
  const auto finish = [&client, database](std::string_view reply, Buffer& out) {
    client.session().select(database);
    connections_of(client).mark_changed();
    out.append(reply);
  };
  return forwarder_.send_control(client, {.request = std::string(call.bytes),
                                          .finish = finish,
                                          .close_on_failure = true,
                                          .is_repeatable = true});
}

Step ConnectionCommands::run_reset(Client& client, const Call& /*call*/) {
  const bool skipped = client.session().skips_reply();
  client.reset_session();
  if (!skipped) client.out().append("+RESET\r\n");
  return Step::done;
}

Step ConnectionCommands::run_quit(Client& client, const Call& /*call*/) {
  client.out().append(resp::ok);
  client.close_after_replies();
  return Step::done;
}

Step ConnectionCommands::run_client_id(Client& client, const Call& call) {
  const auto finish = [&client](auto, Buffer& out) { resp::write_integer(out, client.id()); };
  return forwarder_.send_control(
      client, {.request = std::string(call.bytes), .finish = finish, .is_repeatable = true});
}

Step ConnectionCommands::run_client_getname(Client& client, const Call& call) {
  const auto finish = [&session = client.session()](auto, Buffer& out) {
    if (session.name().empty()) {
      resp::write_null(out, session.protocol());
    } else {
      resp::write_bulk(out, session.name());
    }
  };
  return forwarder_.send_control(client, {std::string(call.bytes), finish});
}

Step ConnectionCommands::run_client_setname(Client& client, const Call& call) {
  const auto finish = [&client, name = std::string(call.args[2])](std::string_view reply,
                                                                  Buffer& out) {
    client.session().set_name(name);
    out.append(reply);
  };
  const std::string_view stand_in = is_valid_name(call.args[2]) ? "" : " ";
  return forwarder_.send_control(client, {.request = resp::command({"CLIENT", "SETNAME", stand_in}),
                                          .finish = finish,
                                          .is_repeatable = true});
}

Step ConnectionCommands::run_client_setinfo(Client& client, const Call& call) {
  void (Session::*set)(std::string) = nullptr;
  if (is_word(call.args[2], "lib-name")) set = &Session::set_library_name;
  if (is_word(call.args[2], "lib-ver")) set = &Session::set_library_version;
  const auto finish = [&client, set, value = std::string(call.args[3])](std::string_view reply,
                                                                        Buffer& out) {
    if (set != nullptr) (client.session().*set)(value);
    out.append(reply);
  };
  const std::string_view stand_in = is_valid_name(call.args[3]) ? "" : " ";
  return forwarder_.send_control(
      client, {.request = resp::command({call.args[0], call.args[1], call.args[2], stand_in}),
               .finish = finish,
               .is_repeatable = true});
}

// Redis is asked with "off", so that it changes no connection.
Step ConnectionCommands::run_client_hint(Client& client, const Call& call) {
  const bool on = is_word(call.args[2], "on");
  const std::string_view stand_in = on ? "off" : call.args[2];
  const auto finish = [&session = client.session(), on, kind = call.kind](std::string_view reply,
                                                                          Buffer& out) {
    if (kind == command::Kind::client_no_touch) session.set_touches(!on);
    out.append(reply);
  };
  return forwarder_.send_control(client,
                                 {.request = resp::command({call.args[0], call.args[1], stand_in}),
                                  .finish = finish,
                                  .is_repeatable = true});
}

// Valkey is asked with a capability that means nothing. It ignores all but "redirect".
Step ConnectionCommands::run_client_capa(Client& client, const Call& call) {
  const bool redirects = std::ranges::any_of(
      call.args.subspan(2), [](std::string_view arg) { return is_word(arg, "redirect"); });
  const auto finish = [this, &client, redirects](std::string_view reply, Buffer& out) {
    out.append(reply);
    if (!redirects) return;
    client.session().want_redirects();
    if (topology_.mode() != upstream::Topology::Mode::standalone) return;
    forwarder_.pool().close_kept(&client);
    connections_of(client).note_setup("capa", resp::command({"CLIENT", "CAPA", "redirect"}));
    for (const auto& dedicated : connections_of(client).all()) dedicated->keep_for_client();
  };
  const bool is_real = connections_of(client).pinned() != nullptr;
  return forwarder_.send_control(
      client, {.request = is_real ? std::string(call.bytes)
                                  : resp::command({call.args[0], call.args[1], "none"}),
               .finish = finish,
               .is_repeatable = true});
}

// The server would tell the client to move to another address, and so round Nearside.
Step ConnectionCommands::run_client_refused(Client& client, const Call& call) {
  return router_.refuse(client, call,
                        fmt::format("ERR unknown subcommand '{}'. Try CLIENT HELP.",
                                    printable(call.args[1].substr(0, 128))));
}

Step ConnectionCommands::run_client_reply(Client& client, const Call& call) {
  const bool on = is_word(call.args[2], "on");
  const bool off = is_word(call.args[2], "off");
  const bool skip = is_word(call.args[2], "skip");
  if (!on && !off && !skip) return forwarder_.send_control(client, {std::string(call.bytes)});
  const auto finish = [&session = client.session(), on, off, skip](std::string_view reply,
                                                                   Buffer& out) {
    session.set_skips_reply(skip);
    if (!skip) session.set_replies_off(off);
    if (on) out.append(reply);
  };
  return forwarder_.send_control(client, {.request = resp::command({"CLIENT", "REPLY", "ON"}),
                                          .finish = finish,
                                          .always_answered = on,
                                          .close_on_failure = true});
}

}  // namespace nearside::core
