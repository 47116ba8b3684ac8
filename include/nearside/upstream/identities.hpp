// All logins in use. One that no client has used for a while is closed, and its entries go.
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

  // Null if `limit` others are in use. Redis has yet to check the credentials.
  std::shared_ptr<Identity> find(const config::Credentials& credentials);

  // Redis lets connections that were open before it had a password carry on. New clients must not
  // ride on those, so they get connections of their own.
  void renew_if_anonymous();

  // The login of a user who may do everything, if one is in use.
  std::optional<Login> find_unrestricted() const;

  std::vector<std::shared_ptr<Identity>> all() const;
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
  void sweep(Duration unused_for);

  Topology& topology_;
  LaneEvents& events_;
  std::list<Known> known_;
  std::map<config::Credentials, std::weak_ptr<Identity>> by_credentials_;
  std::shared_ptr<Identity> initial_;
  net::Task opener_;
  net::Timer sweeper_;
};

}  // namespace nearside::upstream
