// Dedicated connections, lent to one client at a time. One that still holds state is closed.
#pragma once

#include <list>
#include <tuple>

#include "nearside/upstream/identities.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class Pool {
 public:
  // What a connection was opened for: identity, database and protocol.
  using Purpose = std::tuple<std::uint32_t, int, resp::Protocol>;

  struct Loan {
    std::unique_ptr<Connection> connection;  // null if upstream.pool.max are lent out
    Purpose purpose;
  };

  Pool(Topology& topology, Identities& identities);

  Loan borrow(Node& node, const Identity& identity, int database, resp::Protocol protocol);
  void give_back(Loan loan, bool clean);

  // The task runs when a connection has come back.
  void wait(net::Task& task) { waiting_.add(task); }

  std::size_t lent() const { return lent_; }
  std::size_t idle() const { return idle_.size(); }

 private:
  struct Idle {
    Loan loan;
    Time since;
  };

  void tend();

  Topology& topology_;
  Identities& identities_;
  std::list<Idle> idle_;  // the latest to come back is first
  std::size_t lent_ = 0;
  net::WaitList waiting_;
  net::Task first_fill_;
  net::Timer timer_;
};

}  // namespace nearside::upstream
