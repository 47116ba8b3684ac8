#include "nearside/connection/account.hpp"

#include <algorithm>

#include "nearside/connection/connection.hpp"

namespace nearside::upstream {

bool Account::join(const config::Credentials& credentials) {
  if (is_retired_) return false;
  if (credentials.password != credentials_->password) {
    // With nothing open, this could be another user who has been given the same name.
    if (open_.empty() && (has_opened_ || is_refused_)) return false;
    is_shared_ = true;
    if (open_.empty()) return true;  // the first client's password must first prove itself
  }
  credentials_ = credentials;
  is_refused_ = false;
  return true;
}

void Account::note_login(bool is_accepted) {
  is_refused_ = !is_accepted;
  if (is_refused_ && is_shared_ && open_.empty()) is_retired_ = true;
}

void Account::on_open(Connection& connection) {
  open_.insert(&connection);
  has_opened_ = true;
}

void Account::on_close(Connection& connection) {
  if (open_.erase(&connection) == 0 || !is_shared_ || connection.node().part == Node::Part::spare)
    return;
  const auto continues_chain = [&](const Connection* other) {
    return &other->node() == &connection.node() &&
           other->logged_in() <= std::max(connection.confirmed(), connection.logged_in());
  };
  if (std::ranges::none_of(open_, continues_chain)) is_retired_ = true;
}

}  // namespace nearside::upstream
