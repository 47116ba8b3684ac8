// AUTH and HELLO. Redis checks a client's login every time, unless auth.password is set.
#include <optional>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/client/reply_hook.hpp"
#include "nearside/commands/connection_commands.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Call;
using config::Credentials;

using upstream::wrong_password;

void open_lanes(const upstream::Topology& topology, const Session& session) {
  if (!topology.is_ready()) return;
  for (upstream::Node* node : topology.primaries()) {
    upstream::Connection& lane = session.identity()->lane(*node, session.database()).connection();
    if (node->is_available()) lane.connect();
  }
}

// A user's first login is answered when its spare connections are open. Its password could change
// at any time after that.
class AwaitedSpares final : public Work {
 public:
  AwaitedSpares(Forwarder& forwarder, Reply reply, std::string_view bytes)
      : forwarder_(forwarder), reply_(std::move(reply)), bytes_(bytes) {}

  bool advance() override {
    Client& client = reply_.client();
    if (const Time deadline = began_ + std::chrono::seconds(1);
        is_opening(client) && read_clock() < deadline) {
      client.wake_at(deadline);
      return false;
    }
    reply_.send(bytes_);
    return true;
  }

 private:
  // The login may have come before Nearside knows which nodes there are.
  bool is_opening(Client& client) {
    upstream::Topology& topology = forwarder_.topology();
    if (!topology.is_ready() && !topology.failure_since(began_)) {
      topology.wait(client.task());
      return true;
    }
    if (!std::exchange(has_opened_lanes_, true)) open_lanes(topology, client.session());
    return forwarder_.pool().stock(*client.session().identity(), &client.task());
  }

  Forwarder& forwarder_;
  Reply reply_;
  std::string bytes_;
  Time began_ = read_clock();
  bool has_opened_lanes_ = false;
};

// Redis's reply to a login that Nearside has sent again for the client; empty if none came.
struct RenewedLogin {
  std::shared_ptr<net::Promise<std::string>> reply;
};

// What the primaries of a Cluster say to a password.
struct Poll {
  struct Answers {
    std::size_t missing = 0;
    bool has_refusal = false;
    net::WaitList waiting;
  };
  std::shared_ptr<Answers> answers;
};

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
  if (fits && identities_.has_room_for(credentials)) control.login = credentials;
  // On a Cluster, the connections that hold the client's state would keep the old user's rights.
  if (control.login && identities_.find(credentials) != client.session().identity().get() &&
      topology_.is_cluster() && !connections_of(client).empty()) {
    client.out().append(
        resp::error("ERR nearside: on a Cluster, the login cannot change while the client is "
                    "subscribed, watching, tracking or monitoring"));
    return false;
  }
  if (control.login) return true;
  client.out().append(
      resp::error(fits ? fmt::format("ERR nearside: more than {} different users are logged in",
                                     upstream::Identities::limit)
                       : "ERR Protocol error: unauthenticated bulk length"));
  client.close_after_replies();
  return false;
}

// Each node of a Cluster has users of its own. A password may share another's connections only if
// it is good on all of them. Gives nothing while the client must wait.
std::optional<bool> ConnectionCommands::ask_all_nodes(Client& client,
                                                      const Credentials& credentials) {
  const upstream::Identity* known = identities_.find(credentials);
  if (!topology_.is_cluster() || known == nullptr ||
      known->account().credentials()->password == credentials.password)
    return true;
  auto& answers = client.attempt().get<Poll>().answers;
  if (!answers) {
    answers = std::make_shared<Poll::Answers>();
    const auto done = [answers, &loop = topology_.environment().loop](
                          const upstream::Query::Replies& replies, Time /*sent*/) {
      answers->has_refusal =
          answers->has_refusal || (!replies.empty() && resp::is_error(replies[0]));
      if (--answers->missing == 0) loop.wake(answers->waiting);
    };
    for (upstream::Node* node : topology_.primaries()) {
      if (!node->is_available() || node->is_silent()) continue;
      ++answers->missing;
      identities_.checker(*node).send_login(std::make_unique<upstream::Query>(1, done),
                                            upstream::auth_command(credentials));
    }
  }
  if (answers->missing == 0) return !answers->has_refusal;
  answers->waiting.add(client.task());
  return std::nullopt;
}

void ConnectionCommands::log_in(Client& client, const Credentials& credentials,
                                bool is_accepted_by_all) {
  Session& session = client.session();
  session.log_in(identities_.accept(credentials, is_accepted_by_all), credentials);
  open_lanes(topology_, session);
}

Step ConnectionCommands::send_login(Client& client, ControlCommand control) {
  if (!control.login) return forwarder_.send_control(client, std::move(control));
  return run_then(
      client, [&] { return forwarder_.send_control(client, std::move(control)); },
      [this](Reply reply, std::string_view outcome) {
        Client& its = reply.client();
        if (resp::is_error(outcome) || its.is_closing()) {
          reply.send(outcome);
        } else {
          its.add_work(std::make_unique<AwaitedSpares>(forwarder_, std::move(reply), outcome));
        }
      });
}

// If Redis cannot be asked, the client stays with its old identity, which opens no new connections.
std::optional<Step> ConnectionCommands::renew_login(Client& client) {
  if (client.holds_state() || topology_.primaries().empty() || !topology_.home().is_available())
    return std::nullopt;
  if (!client.is_idle()) return Step::wait;
  const Credentials credentials = *client.session().credentials();
  auto& reply = client.attempt().get<RenewedLogin>().reply;
  if (!reply) {
    reply = std::make_shared<net::Promise<std::string>>();
    const auto done = [reply, &loop = topology_.environment().loop](
                          const upstream::Query::Replies& replies, Time /*sent*/) {
      reply->give(loop, replies.empty() ? "" : replies[0]);
    };
    identities_.checker(topology_.home())
        .send_login(std::make_unique<upstream::Query>(1, done),
                    upstream::auth_command(credentials));
  }
  if (!reply->value) {
    reply->waiting.add(client.task());
    return Step::wait;
  }
  if (reply->value->starts_with("-WRONGPASS"))
    return fail_now(client, {upstream::Failure::Kind::refused, *reply->value}, true);
  // The reply is used once: by the time of a later try, Redis may have closed everything again.
  if (*reply->value == resp::ok) {
    const std::optional<bool> by_all = ask_all_nodes(client, credentials);
    if (!by_all) return Step::wait;
    reply->value = "";
    log_in(client, credentials, *by_all);
  }
  return std::nullopt;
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
  const std::optional<bool> by_all = ask_all_nodes(client, credentials);
  if (!by_all) return Step::wait;
  control.finish = [this, &client, credentials, by_all](std::string_view reply, Buffer& out) {
    log_in(client, credentials, *by_all);
    connections_of(client).mark_changed();
    out.append(reply);
  };
  return send_login(client, std::move(control));
}

Step ConnectionCommands::run_hello(Client& client, const Call& call) {
  Hello hello = parse_hello(call.args, client.session().protocol());
  if (!hello.faulty.empty()) return forwarder_.send_control(client, {hello.faulty});

  if (topology_.is_cluster() && !connections_of(client).empty() &&
      hello.protocol != client.session().protocol()) {
    return router_.refuse(
        client, call,
        "ERR nearside: on a Cluster, the protocol cannot change while the client is "
        "subscribed, watching, tracking or monitoring");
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
  const std::optional<bool> by_all = control.login ? ask_all_nodes(client, *control.login) : true;
  if (!by_all) return Step::wait;
  control.is_repeatable = !control.login;
  control.finish = [this, &client, login = control.login, hello, by_all](std::string_view reply,
                                                                         Buffer& out) {
    Session& session = client.session();
    if (login) log_in(client, *login, *by_all);
    if (hello.name) session.set_name(*hello.name);
    session.speak(hello.protocol);
    connections_of(client).mark_changed();
    write_hello(client, reply, out);
  };
  return send_login(client, std::move(control));
}

}  // namespace nearside::core
