#include "nearside/connection/greeting.hpp"

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

// What Redis says to a connection just before it closes it.
bool turns_away(std::string_view reply) {
  return reply.starts_with("-DENIED") || reply.starts_with("-ERR max number of clients");
}

std::string select_command(const Login& login) {
  return resp::command({"SELECT", std::to_string(login.database)});
}

}  // namespace

std::string Login::user() const {
  return credentials ? credentials->user.value_or("default") : "default";
}

std::string auth_command(const config::Credentials& credentials) {
  if (credentials.user) return resp::command({"AUTH", *credentials.user, credentials.password});
  return resp::command({"AUTH", credentials.password});
}

std::string access_command(const Login& login) {
  return resp::command({"ACL", "GETUSER", login.user()});
}

bool is_transient(std::string_view reply) {
  return reply.starts_with("-BUSY ") || reply.starts_with("-LOADING") ||
         reply.starts_with("-MASTERDOWN");
}

Greeting::Greeting(const Login& login) : login_(login) {
  add_steps(true, login.database != 0);
}

Greeting::Greeting(const Login& login, const Login& before) : login_(login) {
  add_steps(false, login.database != before.database);
}

Greeting Greeting::after_reset(const Login& login) {
  Greeting greeting(login);
  greeting.steps_.insert(greeting.steps_.begin(), Step::reset);
  greeting.bytes_.insert(0, resp::command({"RESET"}));
  greeting.reset_refusal_ = "-ERR max number of clients reached\r\n";
  return greeting;
}

bool Greeting::Rejection::is_full() const {
  return reply.starts_with("-ERR max number of clients");
}

void Greeting::add_steps(bool logs_in, bool selects) {
  if (logs_in && login_.credentials) add(Step::auth, auth_command(*login_.credentials));
  if (login_.role == Role::control) {
    // Otherwise a client would get Redis's refusal of this connection as the reply to its command.
    if (logs_in && !login_.credentials && login_.account) add(Step::ping, resp::ping);
    return;
  }
  const std::string_view protocol = login_.protocol == resp::Protocol::resp3 ? "3" : "2";
  add(Step::hello, login_.role == Role::lane
                       ? resp::command({"HELLO", protocol, "SETNAME", "nearside"})
                       : resp::command({"HELLO", protocol}));
  if (selects) add(Step::select, select_command(login_));
  if (login_.role != Role::lane) return;
  if (login_.reads_replica) add(Step::readonly, resp::command({"READONLY"}));
  add(Step::tracking, resp::command({"CLIENT", "TRACKING", "on"}));
  if (login_.stops_tracking) add(Step::tracking, stop_tracking);
  add(Step::access, access_command(login_));
  add(Step::ping, resp::ping);
}

void Greeting::add(Step step, std::string_view command) {
  steps_.push_back(step);
  bytes_ += command;
}

std::optional<Greeting::Rejection> Greeting::on_reply(std::string_view frame) {
  const Step step = steps_[answered_++];
  if (!resp::is_error(frame)) {
    if (step == Step::hello) read_hello(frame);
    if (step == Step::info) read_info(frame);
    if (step == Step::access) facts_.access = frame;
    return std::nullopt;
  }
  // A client can SELECT and then log in as a user who may not. So can we, if the default user may.
  if (step == Step::select && frame.starts_with("-NOPERM") && login_.credentials &&
      !login_.configured) {
    reset_refusal_ = frame;
    add(Step::reset, resp::command({"RESET"}));
    add(Step::select_first, select_command(login_));
    add_steps(true, false);
    return std::nullopt;
  }
  if (step == Step::reset || step == Step::select_first) return Rejection{reset_refusal_, false};
  if (frame.starts_with("-NOAUTH")) return Rejection{"-NOAUTH Authentication required.\r\n", true};
  if (step == Step::ping && !turns_away(frame)) {
    facts_.loading = is_transient(frame);
    return std::nullopt;
  }
  if (is_transient(frame) || turns_away(frame)) return Rejection{std::string(frame), false};
  // The password may have been taken away since the client gave it. The default user then needs
  // none.
  const bool needs_no_password =
      !login_.configured && frame.find("without any password configured") != std::string::npos;
  if (step == Step::auth && !needs_no_password) return Rejection{std::string(frame), true};
  if (step == Step::select) return Rejection{std::string(frame), false};
  note_refusal(step, frame);
  return std::nullopt;
}

void Greeting::note_refusal(Step step, std::string_view frame) {
  const std::string words = printable(resp::text_of(frame).substr(0, 200));
  if (step == Step::hello) {
    facts_.uncached_reason = "the server does not speak RESP3: " + words;
    if (login_.role == Role::lane) add(Step::info, resp::command({"INFO"}));
  } else if (step == Step::tracking && facts_.uncached_reason.empty()) {
    facts_.uncached_reason =
        fmt::format("user '{}' is refused CLIENT TRACKING: {}", printable(login_.user()), words);
  } else if (step == Step::access) {
    facts_.lacks_acl = to_lower(words).starts_with("err unknown command");
  }
}

// In place of HELLO's reply.
void Greeting::read_info(std::string_view frame) {
  if (frame.find("\ncluster_enabled:1") != std::string::npos) facts_.mode = "cluster";
  facts_.is_replica = frame.find("\nrole:slave") != std::string::npos;
}

void Greeting::read_hello(std::string_view frame) {
  const auto text = [&](std::string_view name) {
    return std::string(resp::text_of(resp::field_of(frame, name)));
  };
  facts_.connection_id = resp::integer_of(resp::field_of(frame, "id")).value_or(0);
  facts_.mode = text("mode");
  const std::pair<std::string, std::string> version = absl::StrSplit(text("version"), '.');
  const auto part = [](const std::string& digits) {
    return static_cast<int>(parse_integer(digits).value_or(0) % 1000);
  };
  facts_.version = 100 * part(version.first) + part(version.second);
  // Any Valkey can be set to pass for Redis 7.2.4.
  facts_.expires_hash_fields =
      facts_.version >= (text("server") == "valkey" ? 900 : 704) || text("version") == "7.2.4";
  facts_.is_valkey = text("server") == "valkey";
  facts_.moves_slots_at_once =
      facts_.version >= (facts_.is_valkey ? 900 : 804) || text("version") == "7.2.4";
  if (facts_.is_valkey && facts_.version >= 900) facts_.quoting = resp::Quoting::joins;
  facts_.is_dragonfly = !text("dragonfly_version").empty();
  facts_.server = printable(facts_.is_dragonfly ? "dragonfly " + text("dragonfly_version")
                                                : text("server") + ' ' + text("version"));
  facts_.is_replica = is_replica_role(text("role"));
  if (facts_.mode == "sentinel") facts_.uncached_reason = "it is a sentinel; see redis+sentinel://";
}

}  // namespace nearside::upstream
