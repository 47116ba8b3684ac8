// What all connections of one user share: the password to log in with, and whether the clients that
// use them may still count as logged in.
//
// Clients with different passwords share a user's connections. Redis takes access away from them by
// closing all of that user's connections. So while one stays open, none of them has lost it. When
// that chain breaks, the account is retired, and each client must log in again for itself.
#pragma once

#include <optional>
#include <set>
#include <vector>

#include "nearside/config/upstream_url.hpp"

namespace nearside::upstream {

class Connection;

class Account {
 public:
  explicit Account(const std::optional<config::Credentials>& credentials)
      : credentials_(1, credentials) {}

  // The newest that Redis has accepted, and has not refused since.
  const std::optional<config::Credentials>& credentials() const { return credentials_.back(); }
  // Redis has just accepted these for the same user. False if their client cannot share this
  // account.
  bool join(const config::Credentials& credentials);

  bool is_retired() const { return is_retired_; }
  // Whether Redis turned the latest try to log in down.
  bool is_refused() const { return is_refused_; }
  void note_accepted(const Connection& connection);
  bool note_refused(const Connection& connection);  // true if there is another password to try

  void on_open(Connection& connection);
  void on_close(Connection& connection);
  void forget(Connection& connection) { open_.erase(&connection); }

 private:
  std::vector<std::optional<config::Credentials>> credentials_;  // the newest is last
  std::set<std::uint32_t> broken_on_;                            // nodes, by ID
  std::set<Connection*> open_;
  bool has_opened_ = false;
  bool is_shared_ = false;  // by clients with different passwords
  bool is_refused_ = false;
  bool is_retired_ = false;
};

}  // namespace nearside::upstream
