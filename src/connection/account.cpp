#include "nearside/connection/account.hpp"

#include <algorithm>

#include "nearside/connection/connection.hpp"

namespace nearside::upstream {

bool Account::join(const config::Credentials& credentials) {
  constexpr std::size_t most_passwords = 8;
  if (is_retired_) return false;
  if (credentials.password != this->credentials()->password) {
    // Without an unbroken chain, this could be another user who has been given the same name.
    if (!broken_on_.empty() || (!has_opened_ && is_refused_)) return false;
    is_shared_ = true;
    if (!has_opened_) return true;  // the first client's password must first prove itself
  }
  std::erase_if(credentials_,
                [&](const auto& known) { return known->password == credentials.password; });
  if (credentials_.size() == most_passwords) credentials_.erase(credentials_.begin());
  credentials_.emplace_back(credentials);
  is_refused_ = false;
  return true;
}

// If all clients have this one password, they are as good as logged in anew.
void Account::note_accepted(const Connection& connection) {
  is_refused_ = false;
  if (!is_shared_) broken_on_.erase(connection.node().id());
}

bool Account::note_refused(const Connection& connection) {
  const auto& tried = connection.login().credentials;
  if (credentials_.size() > 1) std::erase(credentials_, tried);
  if (credentials() != tried && !connection.login().configured && !is_retired_) return true;
  is_refused_ = true;
  if (is_shared_ && !has_opened_) is_retired_ = true;
  return false;
}

void Account::on_open(Connection& connection) {
  open_.insert(&connection);
  has_opened_ = true;
}

// A connection that is lent proves nothing: it has no heartbeat, so Redis may have closed it
// unseen.
void Account::on_close(Connection& connection) {
  if (open_.erase(&connection) == 0 || connection.node().part == Node::Part::spare) return;
  const auto continues_chain = [&](const Connection* other) {
    return &other->node() == &connection.node() && !other->is_lent() &&
           other->logged_in() <= std::max(connection.confirmed(), connection.logged_in());
  };
  if (connection.is_lent() || std::ranges::any_of(open_, continues_chain)) return;
  broken_on_.insert(connection.node().id());
  is_retired_ = is_shared_;
}

}  // namespace nearside::upstream
