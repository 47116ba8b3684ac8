// Dedicated connections, lent to one client at a time. One that still holds state is closed.
//
// While a user has clients, a few stay open unused. These spares let those clients carry on when
// Redis would not let a new connection in: after a change of password, or at its maxclients. The
// last one is kept for brief commands, which take turns on it.
#pragma once

#include <list>
#include <map>
#include <set>

#include "nearside/upstream/identities.hpp"

namespace nearside::upstream {

class Pool final : private Spares {
 public:
  // upstream.pool.max limits lasting loans apart from the others, so that neither kind can use up
  // what the other needs.
  enum class Term : std::uint8_t { brief, transaction, lasting };

  // Stands for a client whose commands may have left state on a connection. Only that client gets
  // the connection again.
  using Keeper = const void*;

  struct Loan {
    std::unique_ptr<Connection> connection;  // null if upstream.pool.max are lent out
    Term term = Term::brief;
    bool is_as_it_was_left = false;  // by its keeper
    Keeper keeper = nullptr;         // set it before giving the loan back
  };

  Pool(Topology& topology, Identities& identities);
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  ~Pool() { topology_.set_spares(nullptr); }

  bool has_room(Term term) const;
  Loan borrow(Node& node, const Identity& identity, int database, resp::Protocol protocol,
              Term term = Term::brief, Keeper keeper = nullptr);
  void give_back(Loan loan, bool clean);
  // For one with only subscriptions, a transaction or tracking left on it. If it could not be
  // replaced, that is undone. Otherwise it is closed.
  void give_back_used(Loan loan);
  void close_kept(Keeper keeper);
  // The task runs when a connection has come back.
  void wait(net::Task& task) { waiting_.add(task); }

  // Opens the spares that the identity lacks. True if some are still being opened; the task then
  // runs when that may have changed.
  bool stock(const Identity& identity, net::Task* task = nullptr);

  std::size_t lent() const { return lent_[0] + lent_[1]; }
  std::size_t idle() const { return idle_.size() + kept_.size(); }
  std::size_t spares() const { return spares_.size(); }

 private:
  struct Idle {
    std::unique_ptr<Connection> connection;
    Time since;
  };

  bool has_spare_for(const Connection& connection) const override;
  std::unique_ptr<Connection> take_spare_for(const Connection& connection) override;

  std::unique_ptr<Connection> take_kept(Keeper keeper, const Identity& identity, const Node& node);
  std::unique_ptr<Connection> take_idle(const Login& login, const Node& node, Term term);
  void make_room(const Identity& identity);
  bool may_take_another(const Account* account, const Node& node, bool is_brief) const;
  bool may_reset_kept(const Connection& connection) const;
  std::size_t spares_wanted(const Identity& identity) const;
  Idle open(Node& node, const Identity& identity) const;
  void drop_unused(Time now);
  void tend();

  Topology& topology_;
  const config::UpstreamSettings& settings_;
  Identities& identities_;
  std::list<Idle> idle_;               // the latest to come back is first
  std::list<Idle> spares_;             // these are not lent, but taken over
  std::multimap<Keeper, Idle> kept_;   // under the pool itself, if the keeper has gone
  std::set<const Connection*> brief_;  // of those that are lent
  std::array<std::size_t, 2> lent_{};  // the others, and lasting ones
  net::WaitList waiting_;
  net::Task first_fill_;
  net::Timer timer_;
};

}  // namespace nearside::upstream
