// Brings a snapshot's entries back by fetching each anew, as its user, when that user has logged
// in. Until Redis is reached, the saved replies serve only under stale_if_error.
#pragma once

#include <map>

#include "nearside/proxy/jobs.hpp"
#include "snapshot_file.hpp"

namespace nearside::durable {

class SnapshotLoader {
 public:
  explicit SnapshotLoader(
      proxy::Proxy& proxy);  // a file that is no good is skipped, with a warning

  std::optional<proxy::Step> serve_stale(proxy::Client& client, const command::Call& call);

  bool is_done() const;  // for the URL's user
  bool has_begun() const { return has_begun_ || by_user_.empty(); }

 private:
  using Entries = std::map<std::pair<int, std::string>, SavedEntry>;  // by database and request

  net::Async<> run(proxy::Agent& agent);
  net::Async<> restore(proxy::Agent& agent, Entries& entries);

  proxy::Proxy& proxy_;
  std::map<std::string, Entries> by_user_;
  bool has_begun_ = false;
  proxy::Jobs jobs_;
};

}  // namespace nearside::durable
