// The commands that open a connection, and what their replies mean. It has no socket.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "nearside/config/upstream_url.hpp"
#include "nearside/resp/inline_command.hpp"
#include "nearside/resp/protocol.hpp"

namespace nearside::upstream {

class Account;

enum class Role : std::uint8_t {
  control,    // logs in and nothing else
  lane,       // RESP3, with tracking
  dedicated,  // in one client's protocol
};

struct Login {
  std::optional<config::Credentials> credentials;
  bool configured = false;  // the credentials come from upstream.url, not from a client
  int database = 0;
  resp::Protocol protocol = resp::Protocol::resp3;
  Role role = Role::control;
  bool reads_replica = false;
  // Nearside can do without such a connection. It takes no spare, and its failures are not the
  // node's.
  bool is_optional = false;
  bool is_worth_a_spare = false;  // though it is optional
  bool is_brief = false;          // it is lent for commands that end soon and leave no state
  std::shared_ptr<Account> account = {};  // if set, it has the credentials
  bool stops_tracking = false;            // a lane only finds out whether it could track

  std::string user() const;
  std::string given_user() const { return credentials ? user() : ""; }
};

struct ServerFacts {
  std::int64_t connection_id = 0;
  int version = 0;  // 7.2.4 is 702
  bool expires_hash_fields = false;
  bool moves_slots_at_once = false;  // see SlotWatch
  bool is_valkey = false;
  resp::Quoting quoting = resp::Quoting::ends_word;
  bool is_dragonfly = false;  // where set members can expire too, and no deadline can be asked for
  bool lacks_acl = false;     // it has no ACL command
  std::string server;         // its name and version
  std::string mode;
  bool is_replica = false;
  bool loading = false;
  std::string uncached_reason;  // why a lane gets no invalidations; empty if it does
  std::string access;           // the reply to ACL GETUSER; empty if that is refused
};

class Greeting {
 public:
  explicit Greeting(const Login& login);
  // For a connection that has already been greeted with `before`, as the same user.
  Greeting(const Login& login, const Login& before);
  // For one that another client may have left state on.
  static Greeting after_reset(const Login& login);

  std::string take_bytes() { return std::exchange(bytes_, {}); }  // a reply may bring more
  bool finished() const { return answered_ == steps_.size(); }

  struct Rejection {
    std::string reply;     // Redis's error
    bool of_login;         // about who we are, not about the server's state
    bool is_full() const;  // Redis takes no more connections
  };
  // After a rejection, the connection must be closed.
  std::optional<Rejection> on_reply(std::string_view frame);

  const ServerFacts& facts() const { return facts_; }

 private:
  enum class Step : std::uint8_t {
    auth,
    hello,
    info,
    select,
    readonly,
    tracking,
    access,
    ping,
    reset,
    select_first
  };

  void add_steps(bool logs_in, bool selects);
  void add(Step step, std::string_view command);
  void read_hello(std::string_view frame);
  void read_info(std::string_view frame);
  void note_refusal(Step step, std::string_view frame);

  Login login_;
  std::string reset_refusal_;  // what to report if starting over with RESET fails
  std::string bytes_;
  std::vector<Step> steps_;
  std::size_t answered_ = 0;
  ServerFacts facts_;
};

inline constexpr std::string_view stop_tracking =
    "*3\r\n$6\r\nCLIENT\r\n$8\r\nTRACKING\r\n$3\r\noff\r\n";

inline constexpr std::string_view wrong_password =
    "-WRONGPASS invalid username-password pair or user is disabled.\r\n";

std::string auth_command(const config::Credentials& credentials);
std::string access_command(const Login& login);

// Servers differ in their word for it.
inline bool is_replica_role(std::string_view role) {
  return role == "replica" || role == "slave";
}

// An error that says "not now": BUSY, LOADING or MASTERDOWN.
bool is_transient(std::string_view reply);

}  // namespace nearside::upstream
