// AUTH and HELLO. Redis checks a client's login every time, unless auth.password is set.
#include <optional>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/commands/connection_commands.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Call;
using config::Credentials;

constexpr std::string_view wrong_password =
    "-WRONGPASS invalid username-password pair or user is disabled.\r\n";

struct Hello {
  resp::Protocol protocol;
  std::optional<Credentials> credentials = {};
  std::optional<std::string> name = {};
  std::string faulty = {};  // if not empty, a command with the same fault and no other effect
};

Hello parse_hello(resp::Args args, resp::Protocol present) {
  Hello hello{present};
  if (args.size() == 1) return hello;
  if (args[1] != "2" && args[1] != "3") {
    hello.faulty = resp::command({"HELLO", args[1]});
    return hello;
  }
  hello.protocol = args[1] == "2" ? resp::Protocol::resp2 : resp::Protocol::resp3;
  for (std::size_t i = 2; i < args.size() && hello.faulty.empty(); ++i) {
    if (is_word(args[i], "auth") && i + 2 < args.size()) {
      hello.credentials = {std::string(args[i + 1]), std::string(args[i + 2])};
      i += 2;
    } else if (is_word(args[i], "setname") && i + 1 < args.size()) {
      hello.name = args[++i];
      if (!is_valid_name(args[i])) hello.faulty = resp::command({"HELLO", args[1], "SETNAME", " "});
    } else {
      hello.faulty = resp::command({"HELLO", args[1], args[i]});
    }
  }
  return hello;
}

void write_hello(const Client& client, std::string_view reply, Buffer& out) {
  resp::Reader reader(reply);
  out.append(reader.next().bytes);
  while (!reader.done()) {
    const std::string_view name = reader.next_value();
    const std::string_view value = reader.next_value();
    out.append(name);
    if (resp::text_of(name) == "id") {
      resp::write_integer(out, client.id());
    } else if (resp::text_of(name) == "mode" && resp::text_of(value) == "cluster") {
      resp::write_bulk(out, "standalone");
    } else {
      out.append(value);
    }
  }
}

}  // namespace

// Checks auth.password. A wrong one changes nothing, as in Redis.
bool ConnectionCommands::check_password(Client& client, const Credentials& given) const {
  const std::string user = given.user.value_or("default");
  const bool right = same_secret(given.password, settings_.password) &&
                     (user == "default" || user == client.session().identity()->user());
  if (right) client.session().pass();
  return right;
}

// Makes the control command try this login. If that cannot be, answers and returns false.
bool ConnectionCommands::use_login(Client& client, const Credentials& credentials,
                                   ControlCommand& control) {
  constexpr std::size_t longest = 16 << 10;  // Redis takes no more from a stranger
  const bool fits =
      credentials.password.size() <= longest && credentials.user.value_or("").size() <= longest;
  if (fits) control.login = identities_.find(credentials);
  // On a Cluster, the connections that hold the client's state would keep the old user's rights.
  if (control.login && control.login != client.session().identity() && topology_.is_cluster() &&
      !connections_of(client).empty()) {
    client.out().append(
        resp::error("ERR nearside: on a Cluster, the login cannot change while the client is "
                    "subscribed, watching or monitoring"));
    return false;
  }
  if (control.login) return true;
  client.out().append(
      resp::error(fits ? fmt::format("ERR nearside: more than {} different logins are in use",
                                     upstream::Identities::limit)
                       : "ERR Protocol error: unauthenticated bulk length"));
  client.close_after_replies();
  return false;
}

Step ConnectionCommands::run_auth(Client& client, const Call& call) {
  if (call.args.size() > 3) {
    if (client.is_admitted())
      return forwarder_.send_control(client, {resp::command({"AUTH", "", "", ""})});
    client.out().append("-ERR syntax error\r\n");
    return Step::done;
  }
  Credentials credentials{std::nullopt, std::string(call.args.back())};
  if (call.args.size() == 3) credentials.user = call.args[1];

  if (!settings_.password.empty()) {
    const std::string_view reply = check_password(client, credentials) ? resp::ok : wrong_password;
    if (DedicatedConnection* dedicated = connections_of(client).pinned();
        dedicated != nullptr && dedicated->state().in_transaction()) {
      return router_.answer_locally(client, call, [reply](Buffer& out) { out.append(reply); });
    }
    client.out().append(reply);
    return Step::done;
  }
  ControlCommand control{.request = std::string(call.bytes), .close_on_failure = true};
  if (!use_login(client, credentials, control)) return Step::done;
  control.finish = [&client, login = control.login](std::string_view reply, Buffer& out) {
    client.session().log_in(login);
    connections_of(client).mark_changed();
    out.append(reply);
  };
  return forwarder_.send_control(client, std::move(control));
}

Step ConnectionCommands::run_hello(Client& client, const Call& call) {
  Hello hello = parse_hello(call.args, client.session().protocol());
  if (!hello.faulty.empty()) return forwarder_.send_control(client, {hello.faulty});

  if (topology_.is_cluster() && !connections_of(client).empty() &&
      hello.protocol != client.session().protocol()) {
    return router_.refuse(
        client, call,
        "ERR nearside: on a Cluster, the protocol cannot change while the client is "
        "subscribed, watching or monitoring");
  }
  const std::string_view version = hello.protocol == resp::Protocol::resp2 ? "2" : "3";
  ControlCommand control{.request = resp::command({"HELLO", version}), .close_on_failure = true};
  if (!settings_.password.empty()) {
    if (hello.credentials && !check_password(client, *hello.credentials)) {
      client.out().append(wrong_password);
      return Step::done;
    }
    if (!client.is_admitted()) {
      client.out().append(
          "-NOAUTH HELLO needs a password: send AUTH first, or HELLO <protover> AUTH <user> "
          "<password>\r\n");
      return Step::done;
    }
  } else if (const auto& credentials = hello.credentials) {
    if (!use_login(client, *credentials, control)) return Step::done;
    control.request = resp::command(
        {"HELLO", version, "AUTH", credentials->user.value_or(""), credentials->password});
  }
  control.finish = [&client, login = control.login, hello](std::string_view reply, Buffer& out) {
    Session& session = client.session();
    if (login) session.log_in(login);
    if (hello.name) session.set_name(*hello.name);
    session.speak(hello.protocol);
    connections_of(client).mark_changed();
    write_hello(client, reply, out);
  };
  return forwarder_.send_control(client, std::move(control));
}

}  // namespace nearside::core
