// Removes members whose keys are gone from the index, and keeps an index alive for those whose keys
// have been given a longer life. It works only for logins that have used the index, and as them.
#pragma once

#include <array>
#include <map>

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/invalidation/index_scripts.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::invalidation {

class Pruner {
 public:
  explicit Pruner(core::Proxy& proxy)
      : proxy_(proxy),
        pruned_(proxy.figures(), "members_pruned", "Members pruned from the tag index."),
        jobs_(proxy.job_tools()) {}

  // A member with this TTL is about to be added to the indexes. There need not be any.
  void note_use(const core::Session& session, const Strings& indexes, std::int64_t ttl_ms);
  void note_use(const core::Job& job, const Strings& indexes, std::int64_t ttl_ms) {
    note_use({job.shared_identity(), job.database(), true}, indexes, ttl_ms);
  }

 private:
  using User = std::pair<std::string, int>;  // name and database

  struct Schedule {
    std::array<Time, bucket_count> due{};  // as far as this process knows; `never` if it is empty
    std::shared_ptr<upstream::Identity> identity;  // the user's latest; none to stop
    Time used = long_ago;
    net::WaitList changed;
  };

  net::Async<> run(core::Job& job, User user);
  net::Async<> prune(core::Job& job, Schedule& schedule);

  core::Proxy& proxy_;
  Counter pruned_;
  std::map<User, Schedule> schedules_;
  core::Jobs jobs_;
};

}  // namespace nearside::invalidation
