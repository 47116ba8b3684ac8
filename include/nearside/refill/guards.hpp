// Watches the keys of the leases and absent marks that this process has made, and revokes one when
// its key changes. The scripts compare only values, so they miss a write that is undone again.
#pragma once

#include <map>

#include "nearside/proxy/proxy.hpp"

namespace nearside::refill {

class Guards {
 public:
  explicit Guards(core::Proxy& proxy);

  // Gives the watch for the job's next read of the key.
  std::shared_ptr<core::KeyWatch> add(const core::Job& job, const std::string& key,
                                      const std::string& token, Duration life);

  // From then on, a change may be no more than the end of the value that is being refreshed.
  void expect_expiry(const std::string& token, Time when);

  // False if the key has changed.
  bool remove(const std::string& token);

 private:
  struct Guard {
    std::shared_ptr<upstream::Identity> identity;
    int database;
    std::string key;
    std::shared_ptr<core::KeyWatch> watch;
    std::multimap<Time, std::string>::iterator end;
    Time value_expires = never;
    bool is_broken = false;
  };

  void on_change(const std::string& token);
  net::Async<> settle(core::Job& job, std::string token, std::string key);
  void sweep();

  core::Proxy& proxy_;
  std::map<std::string, Guard> by_token_;
  std::multimap<Time, std::string> ends_;
  net::Timer timer_;
  core::Jobs jobs_;
};

}  // namespace nearside::refill
