// All users of Redis that are in use. One that no client has used for a while is closed, and its
// entries go.
#pragma once

#include <list>

#include "nearside/upstream/identity.hpp"
#include "nearside/upstream/topology.hpp"

namespace nearside::upstream {

class Identities {
 public:
  static constexpr std::size_t limit = 1024;

  Identities(Topology& topology, LaneEvents& events);

  // For a client that has not logged in: the URL's user, or nobody.
  const std::shared_ptr<Identity>& initial() const { return initial_; }

  // Carries clients' passwords to Redis, to be checked. It runs nothing else.
  Connection& checker(Node& node);
  bool has_room_for(
      const config::Credentials& credentials);  // not if `limit` other users are in use
  // Redis has just accepted the credentials. If some node of a Cluster has not, they share
  // connections
  // only with the same password.
  std::shared_ptr<Identity> accept(const config::Credentials& credentials, bool is_accepted_by_all);
  Identity* find(const config::Credentials& credentials) const;  // the one of their user, or null

  // Redis lets connections that were open before it had a password carry on. New clients must not
  // ride on those, so they get connections of their own.
  void renew_if_anonymous(Time changed_by);

  // The login of a user who may do everything, if one is in use.
  std::optional<Login> find_unrestricted() const;

  std::vector<std::shared_ptr<Identity>> all() const;
  template <typename Visit>
  void for_each(Visit visit) const {
    for (const Known& known : known_) visit(*known.identity);
  }
  bool has_logins() const;  // or Redis asks for one
  bool has_uncached_lanes() const;
  Duration staleness(Time now) const;  // since the least recently confirmed lane was

  void forget_replies();
  void close(const std::string& cause);

 private:
  struct Known {
    std::shared_ptr<Identity> identity;
    Time last_used;
  };

  std::shared_ptr<Identity> add(const std::optional<config::Credentials>& credentials,
                                bool configured);
  void open_first_lanes();
  void on_tick();
  void sweep(Duration unused_for);

  Topology& topology_;
  LaneEvents& events_;
  std::list<Known> known_;
  std::map<std::string, std::weak_ptr<Identity>> by_user_;
  std::map<Node*, Connection, ById> checkers_;
  std::shared_ptr<Identity> initial_;
  net::Task opener_;
  Time swept_ = read_clock();

  net::Timer timer_;
};

}  // namespace nearside::upstream
