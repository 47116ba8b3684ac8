// Brings a snapshot's entries back by fetching each anew, as its user, when that user has logged
// in. Until Redis is reached it is also a stage, which serves the saved replies under
// stale_if_error.
#pragma once

#include <map>

#include "nearside/proxy/proxy.hpp"
#include "nearside/snapshot/snapshot_file.hpp"

namespace nearside::snapshot {

class SnapshotLoader final : public core::Stage {
 public:
  explicit SnapshotLoader(core::Proxy& proxy);  // a file that is no good is skipped, with a warning

  core::Interests interest_in(const config::Rule& /*rule*/) const override {
    return has_begun() ? 0 : core::interest::reads;
  }
  core::Step run(core::Client& client, const command::Call& call, core::Next next) override;

  bool is_done() const;  // for the URL's user
  bool has_begun() const { return has_begun_ || by_user_.empty(); }

 private:
  using Entries = std::map<std::pair<int, std::string>, SavedEntry>;  // by database and request

  const SavedEntry* find_stale(const core::Client& client, const command::Call& call) const;
  net::Async<> restore_all(core::Job& job);
  net::Async<> restore(core::Job& job, Entries& entries);

  core::Proxy& proxy_;
  std::map<std::string, Entries> by_user_;
  bool has_begun_ = false;
  core::Jobs jobs_;
};

}  // namespace nearside::snapshot
