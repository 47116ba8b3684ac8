// What all connections of one user share: the password to log in with, and whether the clients that
// use them may still count as logged in.
//
// Clients with different passwords share a user's connections. Redis takes access away from them by
// closing all of that user's connections. So while one stays open, none of them has lost it. When
// that chain breaks, the account is retired, and each client must log in again for itself.
#pragma once

#include <optional>
#include <set>

#include "nearside/config/upstream_url.hpp"

namespace nearside::upstream {

class Connection;

class Account {
 public:
  explicit Account(std::optional<config::Credentials> credentials)
      : credentials_(std::move(credentials)) {}

  const std::optional<config::Credentials>& credentials() const { return credentials_; }
  // Redis has just accepted these for the same user. False if their client cannot share this
  // account.
  bool join(const config::Credentials& credentials);

  bool is_retired() const { return is_retired_; }
  // Whether Redis turned the latest try to log in down.
  bool is_refused() const { return is_refused_; }
  void note_login(bool is_accepted);

  void on_open(Connection& connection);
  void on_close(Connection& connection);
  void forget(Connection& connection) { open_.erase(&connection); }

 private:
  std::optional<config::Credentials> credentials_;
  std::set<Connection*> open_;
  bool has_opened_ = false;
  bool is_shared_ = false;  // by clients with different passwords
  bool is_refused_ = false;
  bool is_retired_ = false;
};

}  // namespace nearside::upstream
